import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import type { RedisOptions } from '#backing/redis/redis-options';
import { slotsFrom, type ModelDevice } from '#backing/testing/model-device';
import { eventually, StoreBench } from '#backing/testing/store-bench';
import { describeStoreContract } from '#backing/testing/store-contract';
import { startRedisCluster, stopAllRedis, type RedisCluster } from '../support/redis.js';

/** Overwrites and reads back at random for as long as `disturbance` lasts. Any failed call fails it. */
async function underLoad(device: ModelDevice, disturbance: () => Promise<unknown>): Promise<void> {
  let isOver = false;
  const work = async (firstSlot: number) => {
    while (!isOver) {
      const someSlots = () => slotsFrom(firstSlot + device.random.below(960), 40);
      await device.write(someSlots(), 200);
      await device.verify(someSlots());
    }
  };
  await Promise.all([work(0), work(1000), disturbance().finally(() => (isOver = true))]);
  await device.verify();
}

describe('three masters with replicas', () => {
  let cluster: RedisCluster;
  beforeAll(async () => void (cluster = await startRedisCluster()));
  afterAll(stopAllRedis);
  const options = (more?: Partial<RedisOptions>): RedisOptions => ({
    type: 'redis',
    nodes: [cluster.servers[0].address],
    cluster: true,
    ...more,
  });

  describeStoreContract('redis as a cluster', () => options());

  describe('as it changes', () => {
    const bench = new StoreBench();
    const openFilled = async () => {
      const device = await bench.open(options({ waitReplicas: 1, timeoutMs: 20_000 }));
      await device.write(slotsFrom(0, 4000), 200);
      return device;
    };

    it('asks for cluster: true', async () => {
      await expect(bench.open(options({ cluster: false }))).rejects.toThrow('needs cluster: true');
    });

    it('spreads keys over the masters, and sweeps them all', async () => {
      const { store } = await openFilled();
      const masters = await cluster.masters();
      const counts = () => Promise.all(masters.map(async (node) => (await node.keys(`*${bench.instanceId}*`)).length));
      expect(Math.min(...(await counts()))).toBeGreaterThan(5);
      await store.close({ discard: true });
      expect(await counts()).toEqual([0, 0, 0]);
    });

    it('probes every master, and notices at a start that one was emptied', async () => {
      const device = await openFilled();
      const masters = await cluster.masters();
      for (const master of masters) {
        await master.command('config', 'set', 'min-replicas-to-write', 2);
        const failure = await device.store.probe().catch(({ message }) => message);
        await master.command('config', 'set', 'min-replicas-to-write', 0);
        expect(failure).toContain(`${master.address}: NOREPLICAS`);
      }
      const memento = await device.store.seal();
      await device.store.close({ discard: false });
      for (const master of masters) expect(await master.keys(`*${bench.instanceId}*mark*`)).toHaveLength(1);
      await masters[1].command('flushall');
      await expect(bench.create(options()).open(device, memento)).rejects.toThrow('no longer holds');
    });

    it('reads and writes a key at each step of its move', async () => {
      const device = await bench.open(options({ waitReplicas: 1 }));
      await device.write([0]);
      const masters = await cluster.masters();
      const keys = await Promise.all(masters.map((node) => node.keys(`*${bench.instanceId}*`)));
      const owner = keys.findIndex(({ length }) => length > 0);
      const slot = Number(await masters[0].command('cluster', 'keyslot', keys[owner][0]));
      const use = () => device.write([device.held.size]).then(() => device.verify());
      await cluster.moveSlot(slot, masters[owner], masters[(owner + 1) % 3], use);
      await use();
      expect(await masters[owner].command('info', 'errorstats')).toMatch(/errorstat_ASK[^]*errorstat_MOVED/);
    });

    it('fails no call during a reshard', async () => {
      const device = await openFilled();
      const [from, to] = await cluster.masters();
      await eventually(() => from.command('--cluster', 'check', from.address));
      await underLoad(device, () => cluster.reshard(from, to, 1000));
    });

    it('loses no page when a master is killed', async () => {
      const device = await openFilled();
      const [victim] = await cluster.masters();
      // The new master has no replica, so writes to it could not be confirmed until the old one is back.
      await victim.kill();
      await device.verify();
      await expect(device.store.probe()).rejects.toThrow('only 0 of 1 replicas');
      await Promise.all([device.write(slotsFrom(0, 4000), 200), victim.start()]);
      await eventually(() => device.store.probe());
      await device.verify();
    });

    it('follows a failover away from a hung master', async () => {
      await cluster.settled();
      const device = await openFilled();
      await device.restart(bench.create(options({ timeoutMs: 12_000 })));
      const [victim] = await cluster.masters();
      victim.pause();
      await Promise.all([device.verify(slotsFrom(0, 2000)), device.write(slotsFrom(2000, 2000), 200)]);
      await device.verify();
    });
  });
});
