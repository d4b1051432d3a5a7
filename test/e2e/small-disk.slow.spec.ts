// The state folder on a tmpfs of 32 MiB, mounted in a namespace of its own so that nothing outlives the test.
import { mkdirSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { launch } from '../support/cli.js';
import { cleanUp, Daemon, scratchFolder, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';
import { busyTenant } from '../support/tenants.js';

jest.setTimeout(180_000);

const canMount = await run('unshare', ['--mount', 'mount', '-t', 'tmpfs', 'small', scratchFolder()]).then(
  () => true,
  () => false,
);
const CONFIG = {
  pool: { maxSize: '16M' },
  devices: [
    { name: 'swap', size: '64M', backing: { type: 'swapfile' } },
    { name: 'busy', size: '4M', backing: { type: 'swapfile' } },
  ],
};
const folio = (index) => makePages(index, 256, 'noise');

let holder;
afterEach(() => {
  holder?.child.kill();
  return cleanUp();
});

/** Resolves to a function that starts a daemon on the small disk. Its `stateDir` is the path from outside. */
async function smallDisk() {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'state'));
  const script = `mount -t tmpfs -o size=32m small ${folder}/state && echo mounted && exec cat`;
  holder = launch('unshare', ['--mount', 'sh', '-c', script], { timeout: 180_000 });
  await until(() => holder.output().stdout.includes('mounted'));
  const { pid } = holder.child;
  return () => {
    const daemon = new Daemon(CONFIG, { folder, prefix: ['nsenter', `--target=${pid}`, '--mount'] });
    return Object.assign(daemon, { stateDir: `/proc/${pid}/root${folder}/state` }).ready();
  };
}

(canMount ? it : it.skip)('keeps the room that saving needs from a swap file on the same disk', async () => {
  const start = await smallDisk();
  const daemon = await start();
  const tenant = await busyTenant(daemon);
  await until(async () => (await daemon.device('busy')).storedPages === 256);
  await tenant.stop();
  const stored = [];
  for (let mib = 0; mib < 40; mib++) {
    const { status, body } = await daemon.request('PUT', `/v1/devices/swap/pages/${mib * 256}`, folio(mib));
    if (status === 204) stored.push(mib);
    else expect([status, body.reason]).toEqual([507, 'backing_full']);
  }
  expect(stored.length).toBeGreaterThan(20);
  expect(stored.length).toBeLessThan(32);
  expect(await daemon.device('swap')).toMatchObject({ state: 'degraded' });
  expect(await daemon.stop()).toBe(0);

  // Writeback sets in as soon as the pages are restored, and must leave the last blocks to the daemon's own files.
  writeFileSync(join(daemon.stateDir, 'hog'), Buffer.alloc((statfsSync(daemon.stateDir).bavail - 16) * 4096));
  const next = await start();
  await until(async () => (await next.device('swap')).state === 'degraded');
  expect(statfsSync(daemon.stateDir).bavail).toBeGreaterThan(8);
  for (const mib of stored) expect(await next.holds('swap', mib * 256, folio(mib))).toBe(true);
  expect(await next.device('busy')).toMatchObject({ state: 'ok' });
});

(canMount ? it : it.skip)('shows when another program has taken that room', async () => {
  const daemon = await (await smallDisk())();
  const tenant = await busyTenant(daemon);
  for (let mib = 0; mib < 10; mib++) await daemon.store('swap', mib * 256, folio(mib));
  const hog = join(daemon.stateDir, 'hog');
  writeFileSync(hog, Buffer.alloc(28 * 2 ** 20));
  const health = () => daemon.call('GET', '/healthz');
  await until(async () => (await health()).status === 'degraded');
  expect(await daemon.device('swap')).toMatchObject({
    name: 'swap',
    state: 'degraded',
    problem: expect.stringMatching(/A stop would lose pages/),
  });
  rmSync(hog);
  await until(async () => (await health()).status === 'ok');
  await tenant.isServed();
  expect(await daemon.stop()).toBe(0);
});
