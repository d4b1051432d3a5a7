import { totalmem } from 'node:os';
import { afterEach, expect, it } from '@jest/globals';
import { cliWith } from '../support/cli.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { occupy, quietPages, TENANTS } from '../support/tenants.js';

afterEach(cleanUp);

it('empties what it can of the pool when told to keep all RAM free, fails no store, and says why', async () => {
  const swap = { name: 'swap', size: '4M', backing: { type: 'swapfile' } };
  const daemon = await startDaemon({ devices: [...TENANTS.devices, swap] });
  const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  const tenant = await occupy(daemon);
  await daemon.store('swap', 0, quietPages);
  expect(await daemon.call('GET', '/v1/pool')).toMatchObject({ keepFree: 'auto', shortage: null });

  await cli.text('pool', 'set', '--keep-free', totalmem());
  await until(async () => (await daemon.device('swap')).compressedBytes === 0);
  await tenant.isServed();
  expect(await cli.text('status')).toMatch(/^MEMORY +The .* is short of memory/m);
  expect(await daemon.metrics()).toMatchObject({ zswapd_memory_short: 1, zswapd_pool_target_bytes: 0 });
  expect(daemon.output.match(/is short of memory/g)).toHaveLength(1);

  expect(await daemon.call('PATCH', '/v1/pool', { keepFree: 0 })).toMatchObject({ keepFree: 0, shortage: null });
  for (let round = 0; round < 2; round++) expect(await daemon.holds('swap', 0, quietPages)).toBe(true);
  expect((await daemon.device('swap')).backingPages).toBe(0);
  expect(await daemon.holds('quiet', 0, quietPages)).toBe(true);
  await tenant.stop();
});
