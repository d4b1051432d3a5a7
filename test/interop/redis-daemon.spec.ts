import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { SeededRandom } from '#system';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { startRedisCluster, stopAllRedis } from '../support/redis.js';

jest.setTimeout(240_000);

const FOLIO_PAGES = 32;
const FOLIO_BYTES = FOLIO_PAGES * 4096;
const FOLIO_COUNT = 64;
const folio = (seed) => makePages(seed, FOLIO_PAGES);
let cluster, daemon;

function start(namespace = 'shared') {
  const backing = { type: 'redis', nodes: cluster.addresses, cluster: true, namespace, timeoutMs: 20_000 };
  return startDaemon({ pool: { maxSize: '1M' }, devices: [{ name: 'swap', size: '64M', backing }] });
}

async function fill(target, firstSeed) {
  for (let n = 0; n < FOLIO_COUNT; n++) await target.store('swap', n * FOLIO_PAGES, folio(firstSeed + n));
}

async function expectFilled(target, firstSeed) {
  for (let n = 0; n < FOLIO_COUNT; n++)
    expect(await target.holds('swap', n * FOLIO_PAGES, folio(firstSeed + n))).toBe(true);
}

async function keysByMaster(pattern) {
  return Promise.all((await cluster.masters()).map((master) => master.keys(pattern)));
}

beforeAll(async () => {
  cluster = await startRedisCluster();
  daemon = await start();
});
afterAll(() => cleanUp().then(stopAllRedis));

it('writes back and spills to every master, and has all pages after a restart', async () => {
  await fill(daemon, 0);
  await daemon.call('PUT', '/v1/cgroups/%2Fbypass', { zswapMax: 0 });
  await daemon.store('swap', 0, folio(0), '?cgroup=/bypass');
  const { counters, storedPages, backingPages } = await daemon.stats();
  expect(Math.min(counters.written_back_pages, counters.pswpout, storedPages)).toBeGreaterThan(0);
  expect(storedPages + backingPages).toBe(FOLIO_COUNT * FOLIO_PAGES);
  for (const keys of await keysByMaster('shared:*')) expect(keys.length).toBeGreaterThan(0);
  expect(await daemon.stop()).toBe(0);
  daemon = await daemon.restart();
  await expectFilled(daemon, 0);
});

it('shares the cluster with a daemon that has the same config', async () => {
  const other = await start();
  await fill(other, 1000);
  await expectFilled(daemon, 0);
  await expectFilled(other, 1000);
  const instances = async () => new Set((await keysByMaster('shared:*')).flat().map((key) => key.split(':')[1])).size;
  expect(await instances()).toBe(2);
  await other.call('DELETE', '/v1/devices/swap');
  await until(async () => (await instances()) === 1);
  await expectFilled(daemon, 0);
});

it('brings pages back that are read again, and deletes their keys', async () => {
  const reread = await start('reread');
  const pages = makePages(1, 32, 'text');
  const keyCount = async () => (await keysByMaster('reread:*')).flat().length;
  await reread.store('swap', 0, pages);
  await reread.call('POST', '/v1/devices/swap/writeback');
  expect(await keyCount()).toBeGreaterThan(0);
  for (let round = 0; round < 5; round++) expect(await reread.holds('swap', 0, pages)).toBe(true);
  expect(await reread.device('swap')).toMatchObject({ storedPages: 32, bd_stat: { bd_reads: 64 } });
  await until(async () => (await keyCount()) === 0);
  await reread.stop();
});

it('gives an I/O error for a page whose key was deleted, until it is written again', async () => {
  const robbed = await start('robbed');
  await robbed.store('swap', 0, makePages(1, 1, 'text'));
  await robbed.call('POST', '/v1/devices/swap/writeback');
  for (const master of await cluster.masters()) {
    for (const key of await master.keys('robbed:*')) await master.command('del', key);
  }
  const client = await connect(robbed.nbd, 'swap');
  await expect(client.read(0, 4096)).rejects.toMatchObject({ code: 'EIO' });
  const { status, body } = await robbed.request('GET', '/v1/devices/swap/pages/0');
  expect([status, body.reason]).toEqual([502, 'backing_failed']);
  await client.write(0, folio(2));
  expect(await robbed.holds('swap', 0, folio(2))).toBe(true);
});

it('gives the right bytes or an I/O error while a master dies, and then recovers', async () => {
  const client = await connect(daemon.nbd, 'swap');
  const seeds = Array.from({ length: FOLIO_COUNT }, (_, n) => n);
  const tally = { right: 0, wrong: 0, failed: 0 };
  let [isRunning, nextSeed] = [true, 2000];
  const lanes = [0, 1, 2, 3].map(async (lane) => {
    for (const random = new SeededRandom(lane); isRunning;) {
      const n = 4 * random.below(FOLIO_COUNT / 4) + lane;
      try {
        const seed = nextSeed++;
        if (random.chance(0.5)) await client.write(n * FOLIO_BYTES, folio(seed)).then(() => (seeds[n] = seed));
        else tally[(await client.read(n * FOLIO_BYTES, FOLIO_BYTES)).equals(folio(seeds[n])) ? 'right' : 'wrong']++;
      } catch (error) {
        if (error.code !== 'EIO') throw error;
        tally.failed++;
      }
    }
  });
  const moreReads = (goal = tally.right + 100) => until(() => tally.right >= goal, 120_000);
  const failover = async () => {
    await moreReads();
    await (await cluster.masters())[0].kill();
    await until(async () => (await cluster.masters()).length === 3, 60_000);
    await moreReads();
  };
  await Promise.all([failover().finally(() => (isRunning = false)), ...lanes]);
  expect(tally).toMatchObject({ wrong: 0 });

  await fill(daemon, 9000);
  await expectFilled(daemon, 9000);
  await until(async () => (await daemon.call('GET', '/healthz')).status === 'ok');
});
