import { mkdirSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { Redis } from 'ioredis';
import type { RedisOptions } from '#backing/redis/redis-options';
import { Router } from '#backing/redis/router';
import { ModelDevice, slotsFrom } from '#backing/testing/model-device';
import { eventually, StoreBench } from '#backing/testing/store-bench';
import { describeStoreContract } from '#backing/testing/store-contract';
import { startRedis, stopAllRedis, type RedisServer } from '../support/redis.js';

const PASSWORD = 'correct-horse';

function optionsFor(server: RedisServer, more: Partial<RedisOptions> = {}): RedisOptions {
  return { type: 'redis', nodes: [server.address], ...more };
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
      expect(() => bench.create(options({ nodes: ['http://:wrong-horse@host'] }))).toThrow(/^((?!horse).)*HOST:PORT/);
    });

    it('works as a user with only the documented rights', async () => {
      const rights = '+ping +info +hset +hmget +hdel +set +exists +scan +unlink +wait +asking +cluster|slots';
      await server.command('acl', 'setuser', 'swapper', 'on', '>secret', '~team:a:*', ...rights.split(' '));
      const asUser = options({ username: 'swapper', password: 'secret', namespace: 'team:a' });
      const device = await bench.open(asUser);
      await device.write(slotsFrom(0, 100));
      await device.restart(bench.create(asUser));
      await device.store.probe();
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
      await expect(reopen({ namespace: 'other' })).rejects.toMatchObject({ code: 'EINVAL' });
      await expect(reopen({}, { ...memento, version: 2 })).rejects.toThrow('format version 2');
      await server.command('flushall');
      await expect(reopen({})).rejects.toThrow('no longer holds');
      await expect(reopen({})).rejects.toMatchObject({ code: 'ESTALE' });
      expect(await server.keys()).toEqual([]);
      await (await bench.open(options())).write([1]);
    });

    it('looks for the mark of release 0.1.0', async () => {
      const prefix = `zswapd:${bench.instanceId}:swap0:`;
      const memento = { type: 'redis', version: 1, prefix, epoch: '0123456789ab', nextLocation: 1, marked: 1 };
      const reopen = (store = bench.create(options())) => store.open(new ModelDevice(store), memento);
      await expect(reopen()).rejects.toThrow('no longer holds');
      await server.command('set', `${prefix}v1:0123456789ab:sealed`, 1);
      await reopen();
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
    await server.command('config', 'set', 'maxmemory', '2mb');
    await expect(device.store.probe()).rejects.toMatchObject({ code: 'ENOSPC' });
    await server.command('config', 'set', 'maxmemory', '4mb');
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

  it('bounds what it sends to a hung server, and lets further calls wait', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server, { timeoutMs: 30_000 }));
    const sends = jest.spyOn(Router.prototype, 'send');
    server.pause();
    const writes = Promise.all(slotsFrom(0, 140).map((n) => device.write(slotsFrom(n * 512, 512), 1)));
    await sleep(100);
    const sentRecords = 64 * sends.mock.calls.length;
    server.resume();
    await writes;
    expect(sentRecords).toBe(32_768);
    await Promise.all([device.verify(), device.verify()]);
  });

  it('refuses a saved state if the server has gone back to an older snapshot', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server));
    await device.write([1]);
    await device.restart(bench.create(optionsFor(server)));
    await server.command('save');
    await device.write([2]);
    const memento = await device.store.seal();
    await device.store.close({ discard: false });
    await server.kill();
    await server.start();
    await expect(bench.create(optionsFor(server)).open(device, memento)).rejects.toThrow('older snapshot');
  });

  it('warns if a server that was away at the start comes back empty', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server));
    await device.write([1]);
    const memento = await device.store.seal();
    await device.store.close({ discard: false });
    await server.kill();
    await bench.create(optionsFor(server, { timeoutMs: 600 })).open(device, memento);
    await server.start();
    await eventually(() => expect(bench.warnings[1]).toContain('no longer holds'));
  });

  it('fails a write that too few replicas take', async () => {
    const server = await startRedis();
    const device = await bench.open(optionsFor(server, { waitReplicas: 1, timeoutMs: 3000 }));
    await expect(device.write([1])).rejects.toThrow('only 0 of 1 replicas');
    await expect(device.store.probe()).rejects.toThrow('only 0 of 1 replicas');
    await eventually(async () => expect(await server.keys()).toEqual([]));
  });
});

describe('a state that passes', () => {
  const bench = new StoreBench();
  afterAll(stopAllRedis);

  const set = (server: RedisServer, ...words) => server.command('config', 'set', ...words);
  const follow = (replica: RedisServer, master: RedisServer) => replica.command('replicaof', '127.0.0.1', master.port);
  const promote = (server: RedisServer) => server.command('replicaof', 'no', 'one');
  const persistence = (server: RedisServer) => server.command('info', 'persistence');

  /** Each puts a server into a state in which it serves reads and refuses writes, and returns the way out. */
  const readOnlyStates = {
    async NOREPLICAS(server: RedisServer) {
      await set(server, 'min-replicas-to-write', 1);
      return async () => follow(await startRedis(), server);
    },
    async MISCONF(server: RedisServer) {
      const obstacle = join(server.folder, 'dump.rdb');
      mkdirSync(obstacle);
      await set(server, 'save', '3600 1');
      await server.command('bgsave');
      await eventually(async () => expect(await persistence(server)).toContain('rdb_last_bgsave_status:err'));
      return () => (rmdirSync(obstacle), server.command('bgsave'));
    },
    async READONLY(server: RedisServer) {
      const master = await startRedis();
      await master.kill();
      await follow(server, master);
      return () => promote(server);
    },
  };

  /** The same, for states in which it serves nothing. */
  const closedStates = {
    async MASTERDOWN(server: RedisServer) {
      await set(server, 'replica-serve-stale-data', 'no');
      return readOnlyStates.READONLY(server);
    },
    async BUSY(server: RedisServer) {
      await set(server, 'busy-reply-threshold', 10);
      const script = server.command('eval', 'while true do end', 0).catch(() => undefined);
      await eventually(() => expect(server.command('ping')).rejects.toThrow('BUSY'));
      return () => server.command('script', 'kill').then(() => script);
    },
    async LOADING(server: RedisServer) {
      await server.command('debug', 'populate', 20_000);
      await set(server, 'key-load-delay', 1000, 'loading-process-events-interval-bytes', 1024);
      const reload = server.command('debug', 'reload');
      await eventually(async () => expect(await persistence(server)).toMatch(/^loading:1/m));
      return () => set(server, 'key-load-delay', 0).then(() => reload);
    },
    async 'CLIENT PAUSE'(server: RedisServer) {
      await server.command('client', 'pause', 20_000, 'write');
      return () => server.command('client', 'unpause');
    },
    async maxclients(server: RedisServer) {
      const admin = new Redis(server.port, '127.0.0.1');
      await admin.config('SET', 'maxclients', 1);
      await admin.call('client', 'kill', 'type', 'normal');
      return () => admin.config('SET', 'maxclients', 100).finally(() => admin.disconnect());
    },
  };

  it.each(Object.entries({ ...readOnlyStates, ...closedStates }))('is waited out: %s', async (_, enter) => {
    const server = await startRedis({ config: { 'enable-debug-command': 'local' } });
    const device = await bench.open(optionsFor(server, { timeoutMs: 30_000 }));
    await device.write([1]);
    const leave = await enter(server);
    const calls = Promise.allSettled([device.write([2]), device.verify([1])]);
    const early = await Promise.race([calls, sleep(500, 'waiting')]);
    await leave();
    expect([early, await calls]).toMatchObject(['waiting', Array(2).fill({ status: 'fulfilled' })]);
    await device.verify();
  });

  it.each(Object.entries(readOnlyStates))(
    'lets a store open and read, and fails its probe: %s',
    async (reply, enter) => {
      const server = await startRedis();
      const device = await bench.open(optionsFor(server));
      await device.write([1]);
      const memento = await device.store.seal();
      await device.store.close({ discard: false });
      const leave = await enter(server);

      device.store = bench.create(optionsFor(server, { timeoutMs: 1500 }));
      await device.store.open(device, memento);
      await device.verify();
      await expect(device.store.probe()).rejects.toThrow(reply);
      await expect(device.write([2])).rejects.toMatchObject({
        code: 'ETIMEDOUT',
        message: expect.stringContaining(reply),
      });
      await leave();
      await eventually(() => device.store.probe());
      expect(await server.keys('*probe*')).toEqual([]);
    },
  );

  it('is waited out when waitReplicas lacks its replica', async () => {
    const [master, replica] = await Promise.all([startRedis(), startRedis()]);
    const device = await bench.open(optionsFor(master, { waitReplicas: 1, timeoutMs: 9000 }));
    await Promise.all([device.write([1]), sleep(2000).then(() => follow(replica, master))]);
    await device.verify();
  });

  it('does not take a replica that lags for lost pages', async () => {
    const [server, other] = await Promise.all([startRedis(), startRedis()]);
    const device = await bench.open(optionsFor(server));
    await device.write([1]);
    const memento = await device.store.seal();
    await readOnlyStates.READONLY(other);
    await expect(bench.create(optionsFor(other)).open(device, memento)).rejects.toMatchObject({ code: 'EROFS' });
  });

  it('names a replica at the start', async () => {
    const [master, replica] = await Promise.all([startRedis(), startRedis()]);
    await follow(replica, master);
    await bench.open(optionsFor(replica));
    expect(bench.warnings).toEqual([expect.stringContaining(`${replica.address} is a replica of ${master.address}`)]);
  });
});
