// The doctor beside calls that really block their threads.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { codesOf, finding } from '../support/doctor.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';
import { busyTenant } from '../support/tenants.js';

afterAll(cleanUp);

it('answers while the disk of the state folder and of a store hangs, however often it is asked', async () => {
  const root = scratchFolder();
  const [shim, folder, hangSwitch] = ['shim.so', 'hung', 'switch'].map((name) => join(root, name));
  await run('gcc', ['-shared', '-fPIC', '-o', shim, 'test/support/hang-files.c', '-ldl']);
  mkdirSync(folder);
  const devices = [
    { name: 'swap', size: '4M', backing: { type: 'swapfile' } },
    { name: 'busy', size: '4M' },
  ];
  const daemon = await startDaemon({ devices }, { folder, env: { LD_PRELOAD: shim, HANG_SWITCH: hangSwitch } });
  const tenant = await busyTenant(daemon);
  await daemon.store('swap', 0, makePages(1, 256));
  await until(async () => (await daemon.device('busy')).storedPages > 0);

  writeFileSync(hangSwitch, '');
  const writing = daemon.call('POST', '/v1/devices/swap/writeback');
  await finding(daemon, 'store_in_trouble');
  expect(await codesOf(daemon)).toEqual(['state_folder_hangs', 'store_in_trouble']);
  // The page is read on one of the four threads that Node.js has for files.
  expect((await fetch(daemon.url)).status).toBe(200);
  await tenant.isServed();

  rmSync(hangSwitch);
  await writing;
  await until(async () => (await codesOf(daemon)).length === 0);
  await tenant.stop();
}, 120_000);
