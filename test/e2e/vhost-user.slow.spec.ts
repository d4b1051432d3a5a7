import { existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, it } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { rangesOf, Type } from '../../libs/vhost-user/src/testing/guest-ring.js';
import { cleanUp as closeGuests, frontEnd, holdings } from '../../libs/vhost-user/src/testing/rig.js';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, refusedStart, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { busyTenant } from '../support/tenants.js';

const MIB = 2 ** 20;
const pages = makePages(1, 16);
const web = { name: 'web', size: '64M', sockets: { vhostUser: 'web.vhost' } };
const devices = [web, { name: 'busy', size: '4M' }];

const socketOf = (daemon, name = 'web') => join(daemon.folder, `${name}.vhost`);

afterEach(() => (closeGuests(), cleanUp()));

it('serves the pages that NBD and REST see, and shows and respects its client', async () => {
  const daemon = await startDaemon({ devices: [{ ...web, sockets: { ...web.sockets, mode: '0660' } }, devices[1]] });
  const [path, cli] = [socketOf(daemon), cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir })];
  const busy = await busyTenant(daemon);
  expect([statSync(path).mode & 0o777, daemon.output]).toEqual([0o660, expect.stringContaining(`vhost-user ${path}`)]);
  const front = await frontEnd().connect(path);
  const nbd = await connect(daemon.nbd, 'web');

  expect(String((await front.ring.succeed({ type: Type.id, outputBytes: 20 })).data)).toMatch(/^zswapd-web\0+$/);
  await front.ring.write(0, pages);
  expect(await daemon.holds('web', 0, pages)).toBe(true);
  await nbd.write(MIB + 512, pages);
  expect((await front.ring.read(MIB + 512, pages.length)).equals(pages)).toBe(true);
  await front.ring.succeed({ type: Type.trim, data: rangesOf([MIB, MIB]) });
  expect(await daemon.device('web')).toMatchObject({
    storedPages: 16,
    connections: 2,
    clients: { nbd: 1, vhostUser: 1 },
    sockets: { vhostUser: path },
  });
  expect(await daemon.metrics()).toMatchObject({
    'zswapd_device_connections{device="web"}': 2,
    zswapd_vhost_user_connections: 1,
    'zswapd_vhost_user_requests_total{command="trim"}': 1,
    zswapd_vhost_user_written_bytes_total: pages.length,
    'zswapd_vhost_user_request_duration_seconds_count{command="read"}': 1,
  });
  await nbd.close();

  expect(await cli.run('reset', 'web', '--yes')).toMatchObject(failure(1, /Clients have device web open \(1\)/));
  expect((await daemon.request('DELETE', '/v1/devices/web')).status).toBe(409);
  await daemon.call('POST', '/v1/devices/web/reset', { force: true });
  await front.untilDropped();
  await front.connect(path);
  expect(await front.ring.read(0, 512)).toEqual(Buffer.alloc(512));

  await daemon.call('DELETE', '/v1/devices/web?force=true');
  await front.untilDropped();
  expect(existsSync(path)).toBe(false);
  await busy.stop();
});

it.each([true, false])(
  'makes kills and restarts a pause, with requests in flight to a small pool (inflight region: %s)',
  async (hasInflight) => {
    const tight = { ...web, backing: { type: 'swapfile' } };
    let daemon = await startDaemon({ sharedMemory: '/dev/shm', pool: { maxSize: '1M' }, devices: [tight] });
    const front = await frontEnd({ hasInflight, queueCount: 2 }).connect(socketOf(daemon));
    const contents = makePages(2, 512);
    const folioOf = (area, round) => contents.subarray(4096 * ((area * 31 + round) % 509)).subarray(0, 3 * 4096);
    let [rounds, isStopped] = [0, false];
    const AREA_FOLIOS = 24;
    async function work(area) {
      const ring = front.rings[area % 2];
      for (let round = 0; !isStopped; round++, rounds++) {
        const offset = area * MIB + (round % AREA_FOLIOS) * 3 * 4096;
        const before = round < AREA_FOLIOS ? Buffer.alloc(3 * 4096) : folioOf(area, round - AREA_FOLIOS);
        if (!before.equals(await ring.read(offset, before.length))) throw new Error(`Wrong bytes at ${offset}`);
        await ring.write(offset, folioOf(area, round));
      }
    }
    const working = Promise.all(Array.from({ length: 24 }, (_, area) => work(area)));
    const untilBusy = (goal = rounds + 600) => Promise.race([working, until(() => rounds > goal)]);

    for (const how of ['SIGKILL', 'SIGTERM', 'in place']) {
      await untilBusy();
      if (how === 'in place') await cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir }).text('restart');
      else daemon = await daemon.restart({ signal: how });
      await daemon.ready();
      await front.connect(socketOf(daemon));
    }
    await untilBusy();
    isStopped = true;
    await working;
    expect((await daemon.stats()).counters.pswpin).toBeGreaterThan(0);
  },
  300_000,
);

it('has no socket for a device that has lost its pages, until it is reset', async () => {
  let daemon = await startDaemon({ sharedMemory: 'off', devices });
  await daemon.store('web', 0, pages);
  daemon = await daemon.restart({ signal: 'SIGKILL' });
  expect(() => frontEnd().open(socketOf(daemon))).toThrow('ECONNREFUSED');
  await daemon.call('POST', '/v1/devices/web/reset');
  await (await frontEnd().connect(socketOf(daemon))).ring.write(0, pages);
});

it('serves the other devices while one cannot have its socket, and makes that socket when it can', async () => {
  const daemon = await startDaemon({
    devices: [web, { name: 'db', size: '1M', sockets: { vhostUser: 'vm/db.vhost' } }],
  });
  const problem = expect.stringMatching(/db has no vhost-user socket.*folder does not exist/);
  expect(await daemon.call('GET', '/healthz')).toEqual({
    status: 'degraded',
    devices: [{ name: 'db', state: 'degraded' }],
  });
  expect(await daemon.device('db')).toMatchObject({ problem });
  await (await frontEnd().connect(socketOf(daemon))).ring.write(0, pages);
  mkdirSync(join(daemon.folder, 'vm'));
  await until(async () => (await daemon.device('db')).state === 'ok');
  await (await frontEnd().connect(socketOf(daemon, 'vm/db'))).ring.write(0, pages);
});

it("leaves a guest's RAM out of its figures, sleeps while the guest is idle, and keeps nothing of one that left", async () => {
  const daemon = await startDaemon({ devices });
  const { pid } = daemon.process;
  const before = { ...(await daemon.stats()), kernelBytes: daemon.residentBytes };
  const front = await frontEnd({ ramBytes: 128 * MIB }).connect(socketOf(daemon));
  for (let round = 0; round < 120; round++) await front.ring.read(0, MIB);
  expect(daemon.residentBytes - before.kernelBytes).toBeGreaterThan(100 * MIB);
  expect((await daemon.stats()).residentBytes - before.residentBytes).toBeLessThan(40 * MIB);

  // A daemon that polled would be runnable at every look.
  for (let asleepCount = 0, looks = 0; asleepCount < 20; looks++) {
    asleepCount = /\) S /.test(readFileSync(`/proc/${pid}/stat`, 'latin1')) ? asleepCount + 1 : 0;
    expect(looks).toBeLessThan(2000);
    await sleep(5);
  }
  const whileConnected = holdings(pid);
  front.hangUp();
  await until(() => holdings(pid).mappings === 0);
  expect(holdings(pid).descriptors).toBeLessThanOrEqual(whileConnected.descriptors - 4);
});

it('says why it cannot be had without native calls', async () => {
  const { code, output } = await refusedStart({ devices }, { env: { ZSWAPD_NATIVE: 'off' } });
  expect([code, output]).toEqual([2, expect.stringContaining('devices[0].sockets.vhostUser needs native calls')]);
});
