import { mkdirSync, readdirSync, renameSync, rmdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { cgroupRoute, cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(120_000);
afterEach(cleanUp);

const swap = { name: 'swap', size: '64M', backing: { type: 'swapfile' } };
const folio = (index) => makePages(index, 64, 'noise');
const untilHealth = (daemon, status) => until(async () => (await daemon.call('GET', '/healthz')).status === status);

/** Stores folios until one is refused, and resolves to how many were taken, and the refusal. */
async function fill(daemon) {
  for (let count = 0; ; count++) {
    const { status, body } = await daemon.request('PUT', `/v1/devices/swap/pages/${count * 64}`, folio(count));
    if (status !== 204) return { count, status, reason: body.reason };
  }
}

it('shows a full or missing swap file, keeps every page, and recovers by itself', async () => {
  const backing = { type: 'swapfile', maxSize: '1M' };
  const daemon = await startDaemon({ pool: { maxSize: '1M' }, devices: [{ ...swap, backing }] });
  const { count, ...refusal } = await fill(daemon);
  expect(refusal).toEqual({ status: 507, reason: 'backing_full' });
  expect(await daemon.call('GET', '/healthz')).toEqual({
    status: 'degraded',
    devices: [{ name: 'swap', state: 'degraded' }],
  });
  expect((await daemon.device('swap')).problem).toMatch(/full/);
  expect(await daemon.metrics()).toMatchObject({
    'zswapd_device_degraded{device="swap"}': 1,
    'zswapd_failed_stores_total{reason="backing_full"}': 1,
  });
  for (let index = 0; index < count; index++) expect(await daemon.holds('swap', index * 64, folio(index))).toBe(true);
  await daemon.call('DELETE', '/v1/devices/swap/pages/64?count=10000');
  await untilHealth(daemon, 'ok');

  await daemon.call('POST', '/v1/devices/swap/writeback');
  const file = join(daemon.stateDir, 'swap.swap');
  renameSync(file, `${file}.away`);
  await untilHealth(daemon, 'degraded');
  expect((await daemon.device('swap')).problem).toMatch(/swap.swap: it has been deleted or moved/);
  expect(await daemon.holds('swap', 0, folio(0))).toBe(true);
  renameSync(`${file}.away`, file);
  await untilHealth(daemon, 'ok');
  expect(await daemon.metrics()).toMatchObject({ 'zswapd_device_degraded{device="swap"}': 0 });

  rmSync(file);
  await untilHealth(daemon, 'degraded');
  await daemon.store('swap', 64, folio(1));
  // The file ends with the process, so its pages must be saved with those in RAM.
  const next = await daemon.restart();
  expect(await next.holds('swap', 0, Buffer.concat([folio(0), folio(1)]))).toBe(true);
  expect((await next.device('swap')).state).toBe('ok');
});

it('says so loudly when a full disk keeps it from saving, and then refuses the device', async () => {
  // In blocks of 512 bytes, or of 1024 in some shells.
  const prefix = ['sh', '-c', 'ulimit -f 1024; exec "$@"', 'sh'];
  const daemon = await startDaemon({ sharedMemory: 'off', pool: { maxSize: '2M' }, devices: [swap] }, { prefix });
  const { count, ...refusal } = await fill(daemon);
  expect(refusal).toEqual({ status: 507, reason: 'backing_full' });
  for (let index = 0; index < count; index++) expect(await daemon.holds('swap', index * 64, folio(index))).toBe(true);
  expect(await daemon.stop()).toBe(1);
  expect(daemon.output).toMatch(/"fatal".*THE STATE WAS NOT SAVED: .*swap.saved/);
  expect(readdirSync(join(daemon.stateDir, 'devices'))).toEqual(['swap.saved.live']);

  const next = await startDaemon(daemon.config, { folder: daemon.folder });
  expect((await next.device('swap')).state).toBe('lost');
});

it('tells of a change that it cannot save, and saves it when it can', async () => {
  const daemon = await startDaemon();
  const obstacle = join(daemon.stateDir, 'settings.json.draft');
  mkdirSync(obstacle);
  const { status, body } = await daemon.request('PUT', cgroupRoute('/a'), { zswapMax: 4096 });
  expect([status, body.reason, body.detail]).toEqual([
    500,
    'save_failed',
    expect.stringMatching(/in force, but a restart/),
  ]);
  expect(await daemon.reload({ pool: { maxSize: '1M' } })).toContain('Reloaded the config');
  rmdirSync(obstacle);
  expect((await (await daemon.restart()).cgroup('/a')).zswapMax).toBe(4096);
});
