// Stores that hang or have lost their pages when the daemon starts.
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { launch } from '../support/cli.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { startRedis, stopAllRedis } from '../support/redis.js';
import { busyTenant, occupy, quietPages, TENANTS } from '../support/tenants.js';

jest.setTimeout(180_000);
afterEach(() => cleanUp().then(stopAllRedis));

const pages = makePages(1, 64);
const onRedis = (redis, name, more = {}) => ({
  name,
  size: '4M',
  backing: { type: 'redis', nodes: [redis.address] },
  ...more,
});

async function startWithPagesWrittenBack(devices) {
  const daemon = await startDaemon({ devices: [...devices, ...TENANTS.devices] });
  for (const { name } of devices) {
    await daemon.store(name, 0, pages);
    await daemon.call('POST', `/v1/devices/${name}/writeback`);
  }
  return daemon;
}

/** While the holder of a lease lives and does not answer, Linux makes every `open` of the file wait, for 45 seconds. */
async function makeOpeningHang(paths) {
  const script = `import fcntl, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
files = [open(path) for path in sys.argv[1:]]
for file in files: fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('held', flush=True)
sys.stdin.read()`;
  const holder = launch('python3', ['-c', script, ...paths]);
  await until(() => holder.output().stdout.includes('held'));
  return () => holder.child.stdin.end();
}

it('starts and stops while files hang, and a QEMU that waits gets its pages when they are back', async () => {
  // More than libuv has threads.
  const names = Array.from({ length: 6 }, (_, index) => `vm${index}`);
  let daemon = await startWithPagesWrittenBack(
    names.map((name) => ({ name, size: '4M', backing: { type: 'swapfile' } })),
  );
  const drive = `driver=nbd,server.type=unix,server.path=${daemon.nbd.path},export=vm0,reconnect-delay=120`;
  const qemu = launch('qemu-io', ['--image-opts', drive]);
  qemu.child.stdin.write('write -P 0x5a 1M 64k\n');
  await until(() => qemu.output().stdout.includes('wrote 65536'));
  await daemon.stop();

  const release = await makeOpeningHang(names.map((name) => join(daemon.stateDir, `${name}.swap`)));
  qemu.child.stdin.end('read -P 0x5a 1M 64k\n');
  const expectUnavailable = async () => {
    const { devices } = await daemon.call('GET', '/healthz');
    expect(devices).toMatchObject(names.map((name) => ({ name, state: 'unavailable' })));
  };
  daemon = await daemon.restart();
  await expectUnavailable();
  await (await occupy(daemon)).isServed();
  expect(await daemon.stop()).toBe(0);

  daemon = await daemon.restart();
  const tenant = await busyTenant(daemon);
  await expectUnavailable();
  expect(await daemon.holds('quiet', 0, quietPages)).toBe(true);
  expect(qemu.output().stdout).not.toMatch(/read /);

  release();
  const { code, stdout } = await qemu.ended;
  expect([code, stdout]).toEqual([0, expect.stringContaining('read 65536/65536')]);
  await until(async () => (await daemon.call('GET', '/healthz')).status === 'ok');
  for (const name of names) expect(await daemon.holds(name, 0, pages)).toBe(true);
  await tenant.stop();
});

it('starts, removes a device and stops, all while Redis hangs', async () => {
  const redis = await startRedis();
  let daemon = await startWithPagesWrittenBack([onRedis(redis, 'kept'), onRedis(redis, 'unwanted')]);
  await daemon.stop();
  redis.pause();
  daemon = await daemon.restart();
  const tenant = await occupy(daemon);
  await until(async () => (await daemon.device('kept')).state !== 'ok');
  await daemon.call('DELETE', '/v1/devices/unwanted');
  await tenant.isServed();
  expect(await daemon.stop()).toBe(0);

  redis.resume();
  daemon = await daemon.restart();
  expect(await daemon.holds('kept', 0, pages)).toBe(true);
  expect((await daemon.request('GET', '/v1/devices/unwanted')).status).toBe(404);
});

it('refuses or resets a device whose Redis came back empty, as its afterCrash says', async () => {
  const redis = await startRedis();
  let daemon = await startWithPagesWrittenBack([onRedis(redis, 'a'), onRedis(redis, 'b', { afterCrash: 'reset' })]);
  await daemon.stop();
  await redis.kill();
  await redis.start();

  daemon = await daemon.restart();
  const tenant = await occupy(daemon);
  expect((await daemon.call('GET', '/healthz')).devices).toEqual([{ name: 'a', state: 'unavailable' }]);
  expect((await daemon.device('a')).problem).toMatch(/Redis/);
  expect(await daemon.call('POST', '/v1/devices/a/reset')).toMatchObject({ state: 'ok' });
  for (const name of ['a', 'b']) expect(await daemon.holds(name, 0, Buffer.alloc(pages.length))).toBe(true);
  await tenant.stop();
});
