import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cgroupRoute, cleanUp, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const PAGE = 4096;
/** The example driver, which misbehaves while a file beside it says how. */
const MOODY_DRIVER = `
  import { existsSync, readFileSync } from 'node:fs';
  import example from './example.mjs';
  const file = new URL('mood', import.meta.url);
  const mood = () => existsSync(file) && readFileSync(file, 'utf8');
  export default {
    ...example,
    type: 'moody',
    malloc(pool, size) {
      if (mood() === 'throws') throw new Error('not today');
      return mood() === 'rubbish' ? 'rubbish' : example.malloc(pool, size);
    },
    readBegin: (pool, handle) => (mood() === 'rubbish' ? new Uint8Array(4096) : example.readBegin(pool, handle)),
  };`;

let daemon;
const inFolder = (...names) => join(daemon.folder, ...names);
const command = (name, verb, body = {}) => daemon.call('POST', `/v1/devices/${name}/${verb}`, body);
const makeDevice = (name, fields = {}) =>
  daemon.call('POST', '/v1/devices', { name, size: '16M', backing: { type: 'swapfile' }, ...fields });

beforeAll(async () => {
  const folder = scratchFolder();
  const files = {
    'node_modules/moody-driver/package.json': '{ "name": "moody-driver", "exports": "./moody.mjs" }',
    'node_modules/moody-driver/moody.mjs': MOODY_DRIVER,
    'node_modules/moody-driver/example.mjs': readFileSync(join(ROOT, 'examples/driver-plugin.mjs')),
    'state/example.mjs': readFileSync(join(ROOT, 'examples/driver-plugin.mjs')),
    'real/memory.zswap.max': '8192\n',
    'real/memory.zswap.writeback': '0\n',
  };
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(join(folder, name, '..'), { recursive: true });
    writeFileSync(join(folder, name), contents);
  }
  const cgroups = [{ path: '/followed', follow: './real' }];
  daemon = await startDaemon({ plugins: ['./state/example.mjs', 'moody-driver'], cgroups, devices: [] }, { folder });
});
afterAll(cleanUp);

describe('devices', () => {
  it('makes, changes and removes one', async () => {
    const body = { name: 'made', size: '1.5M', backing: { type: 'swapfile', path: 'files/made.swap' } };
    expect(await daemon.request('POST', '/v1/devices', body)).toMatchObject({
      status: 201,
      body: { size: 1.5 * 2 ** 20, state: 'ok', memLimit: 'max', backing: { path: inFolder('state/files/made.swap') } },
    });
    const pages = makePages(1, 256);
    await daemon.store('made', 0, pages);
    const changed = await daemon.call('PATCH', '/v1/devices/made', { memLimit: '64K', idleWritebackAge: '1h' });
    expect(changed).toMatchObject({ memLimit: 65_536, idleWritebackAge: 3600 });
    await until(async () => (await daemon.device('made')).poolBytes <= 65_536);
    expect(await daemon.holds('made', 0, pages)).toBe(true);

    expect((await daemon.request('DELETE', '/v1/devices/made')).status).toBe(204);
    expect(await daemon.call('GET', '/v1/devices')).toEqual([]);
    expect(existsSync(inFolder('state/files/made.swap'))).toBe(false);
    await daemon.call('POST', '/v1/devices', body);
    expect(await daemon.holds('made', 0, Buffer.alloc(pages.length))).toBe(true);
  });

  it('serves an image as it is, and leaves it behind', async () => {
    const [pages, file] = [makePages(2, 8), inFolder('state/disk.raw')];
    writeFileSync(file, pages);
    const backing = { type: 'image', path: file };
    expect(await makeDevice('disk', { size: undefined, backing })).toMatchObject({ size: pages.length });
    await expect(makeDevice('twin', { backing })).rejects.toThrow(/400 .*in use/);
    expect(await daemon.holds('disk', 0, pages)).toBe(true);
    await daemon.store('disk', 0, pages.fill(7, 0, PAGE).subarray(0, PAGE));
    await daemon.call('DELETE', '/v1/devices/disk');
    expect(Buffer.compare(readFileSync(file), pages)).toBe(0);
  });

  it('keeps the files that REST names inside the state folder, and off its own', async () => {
    symlinkSync(daemon.folder, inFolder('state/up'));
    symlinkSync(inFolder('outside.raw'), inFolder('state/dangling'));
    const outside = [
      '../outside.raw',
      inFolder('outside.raw'),
      'a/../../outside.raw',
      'up/outside.raw',
      'dangling',
      '.',
    ];
    for (const path of [...outside, 'token', 'settings.json.draft', 'devices/made.saved', 'example.mjs']) {
      const refusal = /400 .*(inside the state folder|link to nowhere|own files)/;
      await expect(makeDevice('stray', { backing: { type: 'image', path } })).rejects.toThrow(refusal);
    }
    expect(existsSync(inFolder('outside.raw'))).toBe(false);
  });

  it.each([
    ['POST', 'reset', '/reset', '/reset', { force: true }],
    ['DELETE', 'removed', '', '?force=true', undefined],
  ])('is not %s-ed away under an NBD client, unless by force', async (method, name, plain, forced, body) => {
    await makeDevice(name);
    const [client, pages] = [await connect(daemon.nbd, name), makePages(3, 4)];
    await client.write(0, pages);
    expect((await daemon.device(name)).connections).toBe(1);
    expect((await daemon.request(method, `/v1/devices/${name}${plain}`)).body.reason).toBe('in_use');
    expect(await daemon.holds(name, 0, pages)).toBe(true);
    await daemon.call(method, `/v1/devices/${name}${forced}`, body);
    await client.closed;
    const { status, body: left } = await daemon.request('GET', `/v1/devices/${name}`);
    expect([status, left.storedPages]).toEqual(method === 'POST' ? [200, 0] : [404, undefined]);
  });
});

describe("zram's commands", () => {
  it('writes back by type and by range, within a budget', async () => {
    await makeDevice('z');
    const pages = Buffer.concat([makePages(4, 16, 'text'), makePages(5, 4, 'noise')]);
    await daemon.store('z', 0, pages);
    expect(await command('z', 'idle', { age: '1h' })).toEqual({ markedPages: 0 });
    expect(await command('z', 'writeback', { type: 'huge' })).toMatchObject({ writtenPages: 4 });
    expect(await command('z', 'writeback', { index: 1, count: 2 })).toMatchObject({ writtenPages: 2 });
    expect(await command('z', 'idle')).toEqual({ markedPages: 14 });
    await daemon.call('GET', '/v1/devices/z/pages/0');
    const { slots, next } = await daemon.call('GET', '/v1/devices/z/block_state?limit=4');
    expect([slots.map(({ flags }) => flags), next]).toEqual([['......', '.w....', '.w....', '...i..'], 4]);
    expect((await daemon.call('GET', '/v1/devices/z/map?cells=4096')).cells).toMatch(/^hbbh{13}b{4}\.+$/);

    await daemon.call('PATCH', '/v1/devices/z', { writebackBudget: '40K' });
    const limited = { writtenPages: 10, skippedPages: 3, budgetSpent: true };
    expect(await command('z', 'writeback', { type: 'idle' })).toMatchObject(limited);
    await daemon.call('PATCH', '/v1/devices/z', { writebackBudget: 'max' });
    expect(await command('z', 'writeback')).toMatchObject({ writtenPages: 4 });
    expect(await daemon.device('z')).toMatchObject({ storedPages: 0, backingPages: 20, bd_stat: { bd_writes: 20 } });
    expect(await daemon.holds('z', 0, pages)).toBe(true);
  });

  it('recompresses', async () => {
    await makeDevice('cold');
    const pages = makePages(6, 96, 'text');
    await daemon.store('cold', 0, pages);
    const { compressedBytes } = await daemon.device('cold');
    expect(await command('cold', 'recompress', { type: 'idle' })).toMatchObject({ recompressedPages: 0 });
    const { recompressedPages, savedBytes } = await command('cold', 'recompress');
    expect(recompressedPages).toBe(96);
    expect(savedBytes).toBeGreaterThan(compressedBytes / 5);
    expect((await daemon.device('cold')).compressedBytes).toBe(compressedBytes - savedBytes);
    expect(await daemon.holds('cold', 0, pages)).toBe(true);
  });
});

describe('cgroups', () => {
  it('makes, limits, reclaims and removes them', async () => {
    await daemon.call('PUT', cgroupRoute('/vms/a'), { zswapMax: '8M' });
    await daemon.call('PUT', cgroupRoute('/vms'), { writeback: false });
    expect(await daemon.cgroup('/vms/a')).toMatchObject({
      zswapMax: 2 ** 23,
      writeback: true,
      effectiveWriteback: false,
    });
    await makeDevice('vm', { cgroup: '/vms/a' });
    const pages = makePages(7, 512, 'text');
    await daemon.store('vm', 0, pages);
    const { zswapCurrent } = await daemon.cgroup('/vms');
    const reclaim = (body) => daemon.call('POST', `${cgroupRoute('/vms')}/reclaim`, body);
    expect(await reclaim({})).toEqual({ reclaimedBytes: 0, writtenPages: 0 });

    await daemon.call('PUT', cgroupRoute('/vms'), { writeback: true });
    const { reclaimedBytes, writtenPages } = await reclaim({ size: '100K' });
    expect(reclaimedBytes).toBeGreaterThanOrEqual(102_400);
    expect(writtenPages).toBeLessThan(512);
    const left = { zswapCurrent: zswapCurrent - reclaimedBytes, stat: { zswpwb: writtenPages } };
    expect(await daemon.cgroup('/vms/a')).toMatchObject(left);
    await daemon.call('PUT', cgroupRoute('/vms'), { zswapMax: '64K' });
    await until(async () => (await daemon.cgroup('/vms')).zswapCurrent <= 65_536);

    await expect(daemon.call('DELETE', cgroupRoute('/vms'))).rejects.toThrow(/409 .*child/);
    await daemon.call('PATCH', '/v1/devices/vm', { cgroup: '/vms' });
    await daemon.call('DELETE', cgroupRoute('/vms/a'));
    expect((await daemon.call('GET', '/v1/cgroups')).map(({ path }) => path)).toEqual(['/', '/followed', '/vms']);
    expect(await daemon.holds('vm', 0, pages)).toBe(true);
  });

  it('follows a cgroup v2 folder, and holds its last values when that is gone', async () => {
    expect(await daemon.cgroup('/followed')).toMatchObject({
      zswapMax: 8192,
      writeback: false,
      follow: inFolder('real'),
    });
    await expect(daemon.call('PUT', cgroupRoute('/followed'), { zswapMax: 0 })).rejects.toThrow(
      /409 .*takes its limits/,
    );
    writeFileSync(inFolder('real/memory.zswap.max'), 'max\n');
    await until(async () => (await daemon.cgroup('/followed')).zswapMax === 'max');
    rmSync(inFolder('real'), { recursive: true });
    await until(() => /cannot follow .*memory.zswap.writeback/.test(daemon.output));
    expect(await daemon.cgroup('/followed')).toMatchObject({ zswapMax: 'max', writeback: false });
  });
});

describe('the pool', () => {
  const changePool = (body) => daemon.call('PATCH', '/v1/pool', body);

  it('changes driver and compressor while it holds pages, and the old pools drain', async () => {
    await makeDevice('live', { backing: undefined });
    const drivers = await daemon.call('GET', '/v1/drivers');
    expect(drivers.filter(({ builtIn }) => !builtIn).map(({ type }) => type)).toEqual(['example', 'moody']);
    for (const [index, { type }] of drivers.entries()) {
      const compressor = ['deflate', 'lz4'][index % 2];
      expect(await changePool({ driver: type, compressor })).toMatchObject({ driver: type, compressor });
      await daemon.store('live', index * 16, makePages(index, 16));
    }
    for (const index of drivers.keys()) expect(await daemon.holds('live', index * 16, makePages(index, 16))).toBe(true);
    for (const { name } of await daemon.call('GET', '/v1/devices')) await command(name, 'reset');
    await until(async () => (await daemon.call('GET', '/v1/pool')).pools.length === 1);
  });

  it('fails only the requests that a plugin fails', async () => {
    const [pages, mood] = [makePages(8, 8, 'text'), inFolder('node_modules/moody-driver/mood')];
    await changePool({ driver: 'moody' });
    await daemon.store('live', 0, pages);
    for (const how of ['throws', 'rubbish']) {
      writeFileSync(mood, how);
      const { status, body } = await daemon.request('PUT', '/v1/devices/live/pages/0', makePages(9, 8, 'text'));
      expect([status, body.reason]).toEqual([500, 'driver_failed']);
    }
    expect((await daemon.request('GET', '/v1/devices/live/pages/0')).body.reason).toBe('corrupt_page');
    rmSync(mood);
    expect(await daemon.holds('live', 0, pages)).toBe(true);
    await command('live', 'reset');
  });

  it('compacts, and refuses at its limit', async () => {
    await changePool({ driver: 'zsmalloc', compressor: 'lz4' });
    await daemon.store('live', 0, makePages(10, 512, 'heap'));
    for (let index = 0; index < 512; index += 8) await daemon.call('DELETE', `/v1/devices/live/pages/${index}?count=7`);
    await daemon.call('POST', '/v1/pool/compact');
    const { poolBytes, peakBytes } = await daemon.call('GET', '/v1/pool');
    expect(poolBytes).toBeLessThan(peakBytes * 0.75);
    expect(await changePool({ maxSize: '4K', resetPeak: true })).toMatchObject({ maxSize: 4096, peakBytes: poolBytes });
    const { status, body } = await daemon.request('PUT', '/v1/devices/live/pages/0', makePages(11, 1, 'text'));
    expect([status, body.reason]).toEqual([507, 'pool_limit']);
    expect(await daemon.metrics()).toMatchObject({
      'zswapd_failed_stores_total{reason="pool_limit"}': 1,
      zswapd_pool_full: 1,
    });
  });
});

it('describes in OpenAPI the very routes that the manual lists', async () => {
  const { paths } = await daemon.call('GET', '/openapi.json');
  const described = Object.entries(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => `${method.toUpperCase()} ${path}`),
  );
  const listed = readFileSync(join(ROOT, 'docs/rest.md'), 'utf8').matchAll(/^\| `([A-Z]+ \/\S+)`/gm);
  expect(described.sort()).toEqual([...listed].map((match) => match[1]).sort());
  expect(paths['/v1/devices'].post.requestBody.content['application/json'].schema.required).toEqual(['name']);
});
