import { describe, expect, it, jest } from '@jest/globals';
import { fixed, xvmalloc, zsmalloc } from '#drivers';
import { PAGE_SIZE, type Device, type Zswap } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, fillUp, KIB, MIB, pagesOf } from './bench.js';

const bench = new Bench();
const noise = makePages(1, 1024, 'noise');
const few = makePages(2, 40, 'noise');
const text = makePages(3, 512, 'text');
const numbered = (count: number, nameOf: (index: number) => string) =>
  Array.from({ length: count }, (_, index) => nameOf(index));
const chargesOf = (cache: Zswap, ...paths: string[]) => paths.map((path) => cache.cgroup(path).zswapCurrent);

describe('a flood costs a small tenant nothing', () => {
  const swapping = (cache: Zswap, name: string, cgroup?: string) =>
    addDevice(cache, { name, cgroup, backing: bench.swapfile(name) });

  /** Writes four times the pool, through each of the cgroups in turn, and lets writeback keep up. */
  async function flood(cache: Zswap, devices: Device[], paths: string[], copies = 1) {
    for (const path of paths) cache.setCgroup(path);
    for (let turn = 0; turn < 256; turn++) {
      const [device, path] = [devices[turn % devices.length], paths[turn % paths.length]];
      for (let copy = 0; copy < copies; copy++)
        await fill(device, copy * 1024 + turn * 4, pagesOf(noise, turn * 4, 4), path);
      await cache.core.maintenance.settled();
    }
    expect(cache.stats().counters.written_back_pages).toBeGreaterThan(512);
  }

  it.each([
    ['has 32 children', '/small', numbered(32, (index) => `/flood/${index}`), 'on the same device'],
    ['has 32 children', '/small', numbered(32, (index) => `/flood/${index}`), 'on 4 devices'],
    ['has 32 children', '/', numbered(32, (index) => `/flood/${index}`), 'on the same device'],
    ['has 32 grandchildren', '/vms/small', numbered(32, (index) => `/vms/b/${index % 4}/${index}`), 'on 4 devices'],
    ['is a chain', '/a/b/small', numbered(16, (index) => '/f'.repeat(index + 1)), 'on the same device'],
    ['is 32 of its siblings', '/small', numbered(32, (index) => `/${index}`), 'on a device'],
    ['is its parent and siblings', '/0/small', numbered(32, (index) => (index ? `/0/${index}` : '/0')), 'on a device'],
  ])('when the flooder %s and the tenant is %s (%#)', async (_, smallPath, paths, where) => {
    const cache = bench.cache({ maxBytes: MIB });
    const small = await swapping(cache, 'small', smallPath);
    await fill(small, 5000, few);
    const names = numbered(where === 'on 4 devices' ? 4 : 1, (index) => `flood${index}`);
    const devices =
      where === 'on the same device' ? [small] : await Promise.all(names.map((name) => swapping(cache, name)));
    await flood(cache, devices, paths);
    const { slots } = await small.blockState(5000);
    expect(slots.map(({ flags }) => flags[1]).join('')).toBe('.'.repeat(40));
  });

  it.each([true, 'global'] as const)('when the flooder writes each page twice, with dedup: %s', async (dedup) => {
    const cache = bench.cache({ maxBytes: MIB, dedup });
    const small = await swapping(cache, 'small', '/small');
    await fill(small, 0, few);
    await flood(cache, [await swapping(cache, 'flood')], ['/flood'], 2);
    expect(small.stats().backingPages).toBe(0);
  });

  it('when its sibling holds more than the flooder, and cannot give', async () => {
    const cache = bench.cache({ maxBytes: 3 * MIB });
    await fill(await addDevice(cache, { name: 'ram', cgroup: '/a/ram' }), 0, makePages(4, 512, 'noise'));
    const small = await swapping(cache, 'small', '/a/small');
    await fill(small, 0, few);
    await flood(cache, [await swapping(cache, 'flood')], ['/flood']);
    expect(small.stats().backingPages).toBe(0);
  });
});

describe('the charge for shared pages', () => {
  async function holders(cache: Zswap, pages: Buffer, optionsOf?: (name: string) => object) {
    const devices = [];
    for (const name of ['a', 'b', 'c', 'd']) {
      devices.push(await addDevice(cache, { name, cgroup: `/${name}`, ...optionsOf?.(name) }));
      await fill(devices.at(-1), 0, pages);
    }
    return devices;
  }

  it.each([
    ['hot', false],
    ['cold', true],
  ])('that are %s goes from one holder to the next', async (_, isCold) => {
    const cache = bench.cache({ dedup: 'global' });
    const pages = pagesOf(text, 0, 48);
    const left = await holders(cache, pages);
    if (isCold) await left[0].recompress();
    const { compressedBytes } = cache.stats();
    while (left.length > 1) {
      const [payer] = left.splice(
        left.findIndex((device) => device.stats().compressedBytes > 0),
        1,
      );
      expect(chargesOf(cache, payer.cgroup)).toEqual([compressedBytes]);
      cache.setCgroup(payer.cgroup, { zswapMax: PAGE_SIZE });
      await payer.reset();
      expect(chargesOf(cache, payer.cgroup, '/')).toEqual([0, compressedBytes]);
      expect(await payer.store(0, pagesOf(noise, left.length))).toBeUndefined();
      await payer.reset();
    }
    expect(chargesOf(cache, left[0].cgroup)).toEqual([compressedBytes]);
    await expectPages(left[0], 0, pages);
  });

  it('leaves a holder that writes them back, so that it comes within its limit', async () => {
    const cache = bench.cache({ dedup: 'global' });
    await holders(cache, few, (name) => ({ backing: bench.swapfile(name) }));
    cache.setCgroup('/a', { zswapMax: 20 * PAGE_SIZE });
    await bench.tick(cache);
    expect(cache.cgroup('/a')).toMatchObject({ zswapCurrent: 18 * PAGE_SIZE, stat: { zswpwb: 22 } });
  });

  it('stays where it was over a kill, and still follows the pages', async () => {
    const open = () => bench.cache({ dedup: 'global', sharedMemory: bench.tmpfs, instanceId: 'test' });
    const optionsOf = (name: string) => ({ stateFile: bench.path(name) });
    const paths = ['/a', '/b', '/c', '/d'];
    const first = open();
    await (await holders(first, few, optionsOf))[0].invalidate(0, 10);
    const before = chargesOf(first, ...paths);
    await first.close({ staysInMemory: true });

    const cache = open();
    for (const name of 'dcba') await addDevice(cache, { name, cgroup: `/${name}`, ...optionsOf(name) });
    expect(chargesOf(cache, ...paths)).toEqual(before);
    await cache.device('a').reset();
    expect(chargesOf(cache, '/a', '/')).toEqual([0, few.length]);
  });
});

describe("a device's share", () => {
  it.each([zsmalloc, xvmalloc])('is not changed by the gaps that another leaves in $type', async (driver) => {
    const cache = bench.cache({ driver });
    const [a, b] = [await addDevice(cache, { name: 'a' }), await addDevice(cache, { name: 'b' })];
    for (let slot = 0; slot < 4096; slot++) {
      await b.store(slot, pagesOf(text, slot % 512));
      if (slot % 16 === 0) await a.store(slot, pagesOf(text, slot / 16));
    }
    const { poolBytes } = a.stats();
    a.configure({ memLimitBytes: Math.round(poolBytes * 1.2) });
    for (let slot = 0; slot < 4096; slot += 8) await b.invalidate(slot + 1, 7);
    expect(a.stats().poolBytes / poolBytes).toBeLessThan(1.05);
    expect((a.stats().poolBytes + b.stats().poolBytes) / cache.stats().poolBytes).toBeCloseTo(1, 2);
    await bench.tick(cache);
    expect(a.stats().poolBytes / poolBytes).toBeLessThan(1.1);
    expect(await a.store(1, pagesOf(text, 0))).toBeUndefined();
  });

  it('is not changed by the duplicates that another trims', async () => {
    const cache = bench.cache({ dedup: true });
    const [a, b] = [await addDevice(cache, { name: 'a' }), await addDevice(cache, { name: 'b' })];
    await fill(a, 0, Buffer.concat([few, few]));
    await fill(b, 0, Buffer.alloc(2 * MIB, pagesOf(noise, 0)));
    expect(a.stats()).toMatchObject({ compressedBytes: few.length, poolBytes: few.length });
    await b.invalidate(2, 510);
    expect(a.stats()).toMatchObject({ compressedBytes: few.length, poolBytes: few.length });
  });

  it('has room again as soon as it trims, whatever gaps that leaves', async () => {
    const { device } = await bench.open({ driver: xvmalloc }, { memLimitBytes: 256 * KIB });
    const { storedPages } = await fillUp(device, text);
    for (let slot = 0; slot < storedPages; slot += 10) await device.invalidate(slot);
    expect(await device.store(0, pagesOf(text, 0))).toBeUndefined();
  });
});

describe('RAM that is not compressed bytes', () => {
  const tiny = Buffer.alloc(4 * MIB);
  for (let index = 0; index < 1024; index++) tiny.writeUInt32LE(index + 1, index * PAGE_SIZE);

  it("is bounded where a driver's blocks are much larger than the objects", async () => {
    const { cache, device } = await bench.open({ driver: fixed }, { cgroup: '/a/b' });
    cache.setCgroup('/a', { zswapMax: 64 * KIB });
    const message = expect.stringMatching(/Cgroup \/a .* 131072 bytes of the pool/);
    expect(await fillUp(device, tiny)).toEqual({ storedPages: 32, reason: 'cgroup_limit', message });
    expect([cache.cgroup('/a').poolBytes, cache.stats().poolBytes]).toEqual([128 * KIB, 128 * KIB]);
  });

  it('is written back from such blocks, and counted as before after a kill', async () => {
    const open = () =>
      bench.open(
        { driver: fixed, sharedMemory: bench.tmpfs, instanceId: 'test' },
        { cgroup: '/a', stateFile: bench.path('state'), backing: bench.swapfile() },
      );
    const first = await open();
    await fill(first.device, 0, tiny);
    await first.cache.close({ staysInMemory: true });
    const { cache, device } = await open();
    expect(cache.cgroup('/a').poolBytes).toBe(tiny.length);
    cache.setCgroup('/a', { zswapMax: MIB });
    await bench.tick(cache);
    expect(cache.stats().poolBytes / MIB).toBeCloseTo(1.7, 0);
    await expectPages(device, 0, tiny);
  });

  it.each([
    ['zeros', Buffer.alloc(2 * MIB), 512, 80],
    ['0xff', Buffer.alloc(2 * MIB, 0xff), 512, 80],
    ['scattered pages', Buffer.alloc(PAGE_SIZE, 1), 4096, 6000],
  ])('is shown for %s, and warned of once', async (_, folio, stride, folioCount) => {
    const { cache, device } = await bench.open({}, { cgroup: '/a/b', sizeBytes: MIB * MIB, memLimitBytes: MIB });
    cache.setCgroup('/a', { zswapMax: MIB });
    cache.setCgroup('/a/b', { zswapMax: 4 * MIB });
    for (let index = 0; index < folioCount; index++) await device.store(index * stride, folio);
    await bench.tick(cache);
    await bench.tick(cache);
    expect(cache.cgroup('/a').metadataBytes / cache.stats().metadataBytes).toBeCloseTo(1, 1);
    expect(device.stats().metadataBytes).toBe(cache.cgroup('/a').metadataBytes);
    expect(bench.logs).toEqual([
      expect.stringMatching(/^warn: Device test has \d+ bytes of metadata.*memLimit of 1048576/),
      expect.stringMatching(/^warn: Cgroup \/a has \d+ bytes of metadata.*zswapMax of 1048576/),
    ]);
  });
});

describe('among many tenants', () => {
  /** How often the work looks at any of the objects. */
  async function looksAt(objects: object[], key: string, work: () => unknown): Promise<number> {
    const look = jest.fn();
    for (const object of objects) {
      const value = object[key];
      Object.defineProperty(object, key, { get: () => (look(), value), configurable: true });
    }
    await work();
    return look.mock.calls.length;
  }

  async function fullTenants() {
    const cache = bench.cache();
    for (const name of numbered(50, (index) => `t${index}`)) {
      cache.setCgroup(name, { zswapMax: PAGE_SIZE });
      await fill(await addDevice(cache, { name, cgroup: name }), 0, pagesOf(noise, 0));
    }
    await bench.tick(cache);
    return { cache, others: cache.core.accounts.list().slice(1) };
  }

  it('a refused store looks at no other', async () => {
    const { cache, others } = await fullTenants();
    const refuse = async () => {
      expect(await cache.device('t0').store(1, pagesOf(noise, 1))).toMatchObject({ reason: 'cgroup_limit' });
      await cache.core.maintenance.settled();
    };
    expect(
      await looksAt(
        others.map(({ cgroup }) => cgroup),
        'maxBytes',
        refuse,
      ),
    ).toBe(0);
    expect(await looksAt(others, 'device', refuse)).toBe(0);
  });

  it('the figures of one look at no other', async () => {
    const { cache, others } = await fullTenants();
    expect(await looksAt(others, 'device', () => [cache.device('t0').stats(), cache.cgroup('/t0')])).toBe(0);
    expect(await looksAt(others, 'tally', () => cache.cgroups())).toBeGreaterThan(0);
  });
});
