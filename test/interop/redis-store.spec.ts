import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import type { RedisOptions } from '#backing/redis/redis-options';
import { ModelDevice, slotsFrom } from '#backing/testing/model-device';
import { eventually, StoreBench } from '#backing/testing/store-bench';
import { describeStoreContract } from '#backing/testing/store-contract';
import { startRedis, startRedisCluster, stopAllRedis, type RedisCluster, type RedisServer } from '../support/redis.js';

const PASSWORD = 'correct-horse';

function optionsFor(server: RedisServer, more: Partial<RedisOptions> = {}): RedisOptions {
  return { type: 'redis', nodes: [server.address], ...more };
}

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

describe('one server', () => {
  let server: RedisServer;
  beforeAll(async () => void (server = await startRedis({ password: PASSWORD })));
  afterAll(stopAllRedis);
  const options = (more?: Partial<RedisOptions>) => optionsFor(server, { password: PASSWORD, ...more });

  describeStoreContract('redis', () => options());

  describe('keys and credentials', () => {
    const bench = new StoreBench();
    const ownKeys = () => server.keys(`zswapd:${bench.instanceId}:*`);

    it('fails to open with wrong credentials, and never shows a password', async () => {
      const error = await bench.open(options({ password: 'wrong-horse' })).catch((failure) => failure);
      expect(error).toMatchObject({ code: 'EACCES', message: expect.stringContaining(`${server.address}: WRONGPASS`) });
      expect(inspect(error, { depth: null })).not.toContain('horse');
      await expect(bench.open(options({ password: undefined }))).rejects.toThrow('NOAUTH');
      expect(() => bench.create(options({ nodes: ['redis://:wrong-horse@host'] }))).toThrow(/^((?!horse).)*HOST:PORT/);
    });

    it('works as a user with only the documented rights', async () => {
      const rights = '+ping +info +hset +hmget +hdel +set +exists +scan +unlink +wait +asking +cluster|slots';
      await server.command('acl', 'setuser', 'swapper', 'on', '>secret', '~team:a:*', ...rights.split(' '));
      const asUser = options({ username: 'swapper', password: 'secret', namespace: 'team:a' });
      const device = await bench.open(asUser);
      await device.write(slotsFrom(0, 100));
      await device.restart(bench.create(asUser));
      await device.verify();
      await device.store.close({ discard: true });
      expect([await server.keys('team:a:*'), bench.warnings]).toEqual([[], []]);
    });

    it('refuses cluster: true', async () => {
      await expect(bench.open(options({ cluster: true }))).rejects.toThrow('cluster support disabled');
    });

    it('deletes released records, and only those', async () => {
      const device = await bench.open(options());
      await device.write(slotsFrom(0, 2000), 10);
      device.release(slotsFrom(0, 2000).filter((slot) => slot !== 70));
      await eventually(async () => expect(await ownKeys()).toHaveLength(1));
      await eventually(async () => expect(await server.command('hlen', (await ownKeys())[0])).toBe('1'));
      await device.verify();
    });

    it('sweeps its own old keys, and leaves those of other devices and daemons', async () => {
      const others = [
        await bench.open(options(), { deviceName: 's*:v1' }),
        await bench.open(options(), { deviceName: 'swap0' }),
        await bench.open(options(), { deviceName: 's*', instanceId: `${bench.instanceId}2` }),
      ];
      for (const other of others) await other.write([1]);
      const old = await bench.open(options(), { deviceName: 's*' });
      await old.write(slotsFrom(0, 1000), 10);
      await old.store.close({ discard: false });

      const fresh = await bench.open(options(), { deviceName: 's*' });
      await fresh.write([1]);
      await eventually(async () => expect(await ownKeys()).toHaveLength(3));
      await fresh.verify();
      await fresh.store.close({ discard: true });
      expect(await ownKeys()).toHaveLength(2);
      for (const other of others) await other.verify();
    });

    it('refuses a saved state that is about other keys, a newer format or an emptied server', async () => {
      const device = await bench.open(options());
      await device.write([1]);
      const memento = await device.store.seal();
      await device.store.close({ discard: false });
      const reopen = (more: Partial<RedisOptions>, saved = memento) => bench.create(options(more)).open(device, saved);
      await expect(reopen({ namespace: 'other' })).rejects.toThrow('not about the keys other:');
      await expect(reopen({}, { ...memento, version: 2 })).rejects.toThrow('format version 2');
      await server.command('flushall');
      await expect(reopen({})).rejects.toThrow('no longer holds');
    });

    it('reads keys of format version 1', async () => {
      const prefix = `zswapd:${bench.instanceId}:swap0:`;
      await server.command('hset', `${prefix}v1:0123456789ab:2`, 5, 'a record');
      const device = new ModelDevice(bench.create(options()));
      await device.store.open(device, { type: 'redis', version: 1, prefix, epoch: '0123456789ab', nextLocation: 140 });
      device.enter(9, 133, Buffer.from('a record'));
      await device.verify();
      expect(await device.store.write([{ slot: 0, data: device.newData() }])).toEqual([140]);
    });
  });
});

describe('a server in trouble', () => {
  const bench = new StoreBench();
  afterAll(stopAllRedis);

  it('speaks TLS, and trusts only the right certificate', async () => {
    const server = await startRedis({ tls: true });
    const tls = { caFile: server.certFile, certFile: server.certFile, keyFile: server.keyFile };
    const open = (settings: RedisOptions['tls']) => bench.open(optionsFor(server, { tls: settings }));
    await expect(open(true)).rejects.toThrow('self-signed certificate');
    await expect(open({ ...tls, servername: 'other.test' })).rejects.toThrow('does not match');
    await expect(open({ caFile: bench.path('missing.pem') })).rejects.toThrow('missing.pem');
    const device = await open({ ...tls, servername: 'redis.test' });
    await device.write(slotsFrom(0, 300));
    await device.verify();
  });

  it('warns of eviction, and fails reads of what was evicted', async () => {
    const server = await startRedis({ config: { maxmemory: '4mb', 'maxmemory-policy': 'allkeys-lru' } });
    const device = await bench.open(optionsFor(server));
    expect(bench.warnings).toEqual([expect.stringContaining('evicts keys (allkeys-lru)')]);
    for (let first = 0; first < 2560; first += 64) await device.write(slotsFrom(first, 64), 4096);
    await expect(device.verify()).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining('is gone') });
  });

  it('reports a full server as ENOSPC, and recovers once records are released', async () => {
    const server = await startRedis({ config: { maxmemory: '4mb' } });
    const device = await bench.open(optionsFor(server));
    const fill = async () => {
      for (let first = 0; first < 4000; first += 100) await device.write(slotsFrom(first, 100), 4096);
    };
    await expect(fill()).rejects.toMatchObject({ code: 'ENOSPC' });
    await device.verify();
    device.release([...device.held.keys()]);
    await eventually(async () => expect(await server.keys()).toEqual([]));
    await device.write(slotsFrom(0, 100));
  });

  it('starts without the server, and inspects it when it comes', async () => {
    const server = await startRedis({ config: { 'maxmemory-policy': 'allkeys-random' } });
    await server.kill();
    const device = await bench.open(optionsFor(server, { timeoutMs: 600 }));
    expect(bench.warnings).toEqual([expect.stringContaining('ECONNREFUSED')]);
    await expect(device.write([1])).rejects.toThrow(server.address);
    await server.start();
    await eventually(() => device.write([1]));
    await eventually(() => expect(bench.warnings[1]).toContain('evicts'));
  });

  it.each(['dead', 'hung'])('fails calls while the server is %s, and catches up afterwards', async (fate) => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server, { timeoutMs: 900 }));
    await device.write(slotsFrom(0, 640));
    await server.command('save');
    await (fate === 'dead' ? server.kill() : server.pause());

    device.release(slotsFrom(64, 576));
    const outcomes = await Promise.allSettled([device.write([700]), device.verify(), device.store.probe()]);
    expect(outcomes).toMatchObject(Array(3).fill({ reason: { code: 'ETIMEDOUT' } }));

    await (fate === 'dead' ? server.start() : server.resume());
    await eventually(() => device.verify());
    await eventually(async () => expect((await server.keys()).filter((key) => !key.endsWith(':10'))).toHaveLength(1));
  });

  it('bounds what waits for a hung server', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server, { timeoutMs: 900 }));
    server.pause();
    const writes = slotsFrom(0, 129).map(() => device.write(slotsFrom(0, 512), 1).catch(({ code }) => code));
    expect(await Promise.all(writes)).toEqual([...Array(128).fill('ETIMEDOUT'), 'EBUSY']);
  });

  it('fails a write that too few replicas take', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server, { waitReplicas: 1, timeoutMs: 3000 }));
    await expect(device.write([1])).rejects.toThrow('only 0 of 1 replicas');
    await eventually(async () => expect(await server.keys()).toEqual([]));
  });
});

describe('three masters with replicas', () => {
  let cluster: RedisCluster;
  beforeAll(async () => void (cluster = await startRedisCluster()));
  afterAll(stopAllRedis);
  const options = (more?: Partial<RedisOptions>) => optionsFor(cluster.servers[0], { cluster: true, ...more });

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
      await device.store.probe();
      await expect(device.write(slotsFrom(0, 4000), 200)).rejects.toThrow('only 0 of 1 replicas');
      await victim.start();
      await eventually(() => device.write(slotsFrom(0, 4000), 200));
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
