import { copyFileSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cgroupRoute, cleanUp, refusedStart, ROOT, scratchFolder, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(240_000);
afterEach(cleanUp);

const pages = makePages(1, 512);
const swap = { name: 'swap', size: '4M', backing: { type: 'swapfile' } };
const ram = { name: 'ram', size: '4M' };
const disk = { name: 'disk', size: '4M', backing: { type: 'image', path: 'disk.raw' } };

it('brings back every page and all that REST set, under another driver', async () => {
  let daemon = await startDaemon({ devices: [swap, disk, { ...ram, name: 'deleted' }] });
  await daemon.call('PUT', cgroupRoute('/made/here'), { zswapMax: '8M' });
  await daemon.call('POST', '/v1/devices', { ...ram, cgroup: '/made/here' });
  await daemon.call('PATCH', '/v1/devices/swap', { memLimit: '2M' });
  await daemon.call('PATCH', '/v1/pool', { maxSize: '64M' });
  await daemon.call('DELETE', '/v1/devices/deleted');
  for (const { name } of [swap, disk, ram]) await daemon.store(name, 7, pages);
  await daemon.call('POST', '/v1/devices/swap/writeback', { index: 0, count: 200 });
  await daemon.call('POST', '/v1/devices/swap/recompress', { maxPages: 100 });
  const [{ token }, { zswapCurrent }] = [daemon, await daemon.cgroup('/made/here')];
  // A client that stays connected must not hold the shutdown up.
  await connect(daemon.nbd, 'swap');
  expect(await daemon.stop()).toBe(0);

  daemon = await daemon.restart({ config: { ...daemon.config, pool: { driver: 'xvmalloc', compressor: 'deflate' } } });
  expect(daemon.token).toBe(token);
  expect(await daemon.call('GET', '/v1/pool')).toMatchObject({ driver: 'xvmalloc', maxSize: 2 ** 26 });
  expect(await daemon.call('GET', '/v1/devices')).toMatchObject([
    { memLimit: 2 ** 21 },
    { name: 'disk' },
    { cgroup: '/made/here' },
  ]);
  expect(await daemon.cgroup('/made/here')).toMatchObject({ zswapMax: 2 ** 23, zswapCurrent });
  for (const { name } of [swap, disk, ram]) expect(await daemon.holds(name, 7, pages)).toBe(true);
});

it('keeps the saved pages of a device that the config shrinks or leaves out', async () => {
  let daemon = await startDaemon({ devices: [swap] });
  const { folder } = daemon;
  await daemon.store('swap', 512, pages);
  await daemon.stop();
  daemon = await startDaemon({ devices: [{ ...swap, size: '2M' }] }, { folder });
  expect(await daemon.device('swap')).toMatchObject({
    state: 'unavailable',
    problem: expect.stringMatching(/Cannot restore device swap .*past the device's new size/),
  });

  daemon = await daemon.restart({ config: { devices: [] } });
  expect(daemon.output).toMatch(/There is no device swap now. Its saved pages stay in/);
  await expect(daemon.call('POST', '/v1/devices', swap)).rejects.toThrow(
    /409 An earlier device swap has saved its pages/,
  );
  daemon = await daemon.restart({ config: { devices: [{ ...swap, size: '8M' }] } });
  expect(await daemon.holds('swap', 512, pages)).toBe(true);
});

it('refuses a second daemon on its state folder or its backing file', async () => {
  const first = await startDaemon({ devices: [disk] });
  await first.store('disk', 0, pages);
  const sameFile = { devices: [{ ...disk, backing: { type: 'image', path: join(first.folder, 'disk.raw') } }] };
  const [refused, second] = await Promise.all([refusedStart({ stateDir: first.stateDir }), startDaemon(sameFile)]);
  expect(refused).toEqual({
    code: 1,
    output: expect.stringContaining('Another zswapd is already running on the state folder'),
  });
  await expect(second.store('disk', 0, pages)).rejects.toThrow(/503 .*in use by another/);
  expect(await (await first.ready()).holds('disk', 0, pages)).toBe(true);
});

it('refuses the clients of a device whose pages a crash lost, until it is reset', async () => {
  let daemon = await startDaemon({
    sharedMemory: 'off',
    devices: [swap, disk, { ...ram, afterCrash: 'reset' }, { ...ram, name: 'unused' }],
  });
  for (const { name } of [swap, ram]) await daemon.store(name, 0, pages);
  await (await connect(daemon.nbd, 'disk')).write(0, pages, { fua: true });
  // A clean stop in between must not make it forget.
  daemon = await (await daemon.restart({ signal: 'SIGKILL' })).restart();

  expect(daemon.output).toContain(`then type: ${ROOT}dist/zswapd reset swap --yes --state-dir ${daemon.stateDir}`);
  expect(await daemon.call('GET', '/healthz')).toEqual({
    status: 'degraded',
    devices: [{ name: 'swap', state: 'lost' }],
  });
  expect(await daemon.metrics()).toMatchObject({ 'zswapd_device_lost{device="swap"}': 1 });
  await expect(connect(daemon.nbd, 'swap')).rejects.toThrow(/lost its pages.*zswapd reset swap/);
  for (const [method, body] of [['GET'], ['PUT', pages], ['DELETE']]) {
    const answer = await daemon.request(method, '/v1/devices/swap/pages/0', body);
    expect([answer.status, answer.body.reason]).toEqual([409, 'pages_lost']);
  }
  expect(await daemon.holds('disk', 0, pages)).toBe(true);
  expect(await daemon.holds('ram', 0, Buffer.alloc(pages.length))).toBe(true);

  expect(await daemon.call('POST', '/v1/devices/swap/reset')).toMatchObject({ state: 'ok' });
  expect(await daemon.holds('swap', 0, Buffer.alloc(pages.length))).toBe(true);
});

it('opens the settings of version 1, also with a device in them that will not open', async () => {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'state/made.swap'), { recursive: true });
  copyFileSync(join(ROOT, 'test/fixtures/v1/settings.json'), join(folder, 'state/settings.json'));
  const config = { pool: { maxSize: '8M' }, devices: [swap, ram] };
  const daemon = await startDaemon(config, { folder });
  expect(await daemon.device('made')).toMatchObject({ state: 'unavailable' });

  rmSync(join(folder, 'state/made.swap'), { recursive: true });
  expect(await daemon.call('POST', '/v1/devices/made/retry')).toMatchObject({ state: 'ok' });
  expect(await daemon.call('GET', '/v1/pool')).toMatchObject({ driver: 'tlsf', maxSize: 2 ** 25 });
  expect(await daemon.cgroup('/vms/a')).toMatchObject({ zswapMax: 2 ** 20, writeback: false });
  expect(await daemon.call('GET', '/v1/devices')).toMatchObject([
    { name: 'swap', memLimit: 2 ** 21 },
    { name: 'made', size: 2 ** 23, cgroup: '/vms/a', backing: { type: 'swapfile' } },
  ]);
});

it('runs the example config', async () => {
  const folder = scratchFolder();
  copyFileSync(join(ROOT, 'test/fixtures/config.yaml'), join(folder, 'zswapd.yaml'));
  copyFileSync(join(ROOT, 'examples/driver-plugin.mjs'), join(folder, 'my-driver.mjs'));
  const args = ['--config', join(folder, 'zswapd.yaml'), '--http', '127.0.0.1:0'];
  const daemon = await startDaemon({}, { folder, args });
  await (await connect(daemon.nbd, '')).write(0, pages);
  expect(await daemon.cgroup('/vms')).toMatchObject({ zswapMax: 2 ** 31, stat: { zswapped: pages.length } });
});

it('does not start on a config with mistakes, and names each', async () => {
  const { code, output } = await refusedStart({ pool: { maxSize: 'G' }, plugins: ['./none.mjs'] });
  expect([code, output]).toEqual([2, expect.stringMatching(/config.json:1:\d+: pool.maxSize .*\n.*: plugins\[0\]/)]);
});
