import { describe, expect, it } from '@jest/globals';
import { builtInDrivers, fixed } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, MIB, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const largest = makePages(1, 512);

describe('a folio', () => {
  it.each(builtInDrivers)('comes back at once, unchanged, from $type', async (driver) => {
    const { device } = await bench.open({ driver });
    const [folio, target] = [largest, zeros(512)];
    expect(device.store(3, folio)).toBeUndefined();
    expect(device.load(3, target)).toBeUndefined();
    expect(target.equals(folio)).toBe(true);
  });

  it.each([16, 4096, 2 ** 20, 2 ** 31, 2 ** 32 - 33])('is stored whole or not at all across slot %i', async (edge) => {
    const options = { driver: fixed, driverOptions: { blockCount: 50 } };
    const { cache, device } = await bench.open(options, { sizeBytes: 2 ** 44 - PAGE_SIZE });
    const old = makePages(1, 20, 'text');
    expect(device.store(edge - 10, old)).toBeUndefined();
    const { compressedBytes } = cache.stats();

    expect(device.store(edge - 10, makePages(2, 40, 'text'))).toMatchObject({ reason: 'alloc_fail' });
    await expectPages(device, edge - 11, Buffer.concat([zeros(1), old, zeros(20)]));
    expect(cache.stats()).toMatchObject({ storedPages: 20, compressedBytes, counters: { reject_alloc_fail: 1 } });
    expect(cache.cgroup('/').zswapCurrent).toBe(compressedBytes);
  });

  it('is freed by an exclusive load or an invalidation', async () => {
    const { cache, device } = await bench.open();
    const [folio, target] = [makePages(1, 8), zeros(4)];
    await fill(device, 0, folio);
    await device.load(0, target, { exclusive: true });
    expect(target.equals(pagesOf(folio, 0, 4))).toBe(true);
    await expectPages(device, 0, Buffer.concat([zeros(4), pagesOf(folio, 4, 4)]));
    await device.invalidate(0, 65_536);
    expect(cache.stats()).toMatchObject({ storedPages: 0, compressedBytes: 0, poolBytes: 0 });
  });

  it('can be stored in the smallest gap that it fits', async () => {
    const { device } = await bench.open({}, { sizeBytes: 32 * PAGE_SIZE });
    await fill(device, 0, makePages(1, 32));
    await device.invalidate(2, 8);
    await device.invalidate(20, 3);
    expect(await device.storeAnywhere(makePages(2, 3))).toBe(20);
    expect(await device.storeAnywhere(makePages(3, 3))).toBe(2);
    expect(await device.storeAnywhere(makePages(4, 6))).toMatchObject({ reason: 'no_free_slots' });
    await expectPages(device, 20, makePages(2, 3));
  });

  it('changes nothing if it is malformed or out of range', async () => {
    const { cache, device } = await bench.open({}, { sizeBytes: 1024 * PAGE_SIZE });
    await expectFailure(() => device.store(0, Buffer.alloc(100)), 'invalid_argument', /100 bytes/);
    await expectFailure(() => device.store(0, zeros(513)), 'invalid_argument', /1 to 512/);
    await expectFailure(() => device.store(-1, zeros(1)), 'invalid_argument', /index/);
    await expectFailure(() => device.store(1023, zeros(2)), 'out_of_range', /1024/);
    await expectFailure(() => device.store(0, zeros(1), '/nobody'), 'not_found', /nobody/);
    await expectFailure(() => device.write(0, new Uint16Array(8) as never), 'invalid_argument', /Uint8Array/);
    expect(cache.stats().storedPages).toBe(0);
  });
});

describe('bytes at any offset', () => {
  it('are written and zeroed without touching their neighbours, above 4 GiB too', async () => {
    const { device } = await bench.open({}, { sizeBytes: 2 ** 40 });
    const [firstSlot, expected] = [2 ** 24, makePages(1, 6)];
    await fill(device, firstSlot, expected);
    await device.write(firstSlot * PAGE_SIZE + 4000, Buffer.alloc(200, 7));
    await device.zero(firstSlot * PAGE_SIZE + 9000, 10_000);
    await expectPages(device, firstSlot, expected.fill(7, 4000, 4200).fill(0, 9000, 19_000));
    expect(device.extentAt(0, 2 ** 40)).toEqual({ length: firstSlot * PAGE_SIZE, hole: true });
    expect(device.extentAt(firstSlot * PAGE_SIZE, MIB)).toEqual({ length: 3 * PAGE_SIZE, hole: false });
  });
});

describe('the cost of pages', () => {
  it('is nothing for an empty device of 1 TiB', async () => {
    const cache = bench.cache();
    const { metadataBytes } = cache.stats();
    const device = await addDevice(cache, { sizeBytes: 2 ** 40 });
    await expectPages(device, 2 ** 28 - 1, zeros(1));
    expect(cache.stats()).toMatchObject({ metadataBytes, poolBytes: 0 });
  });

  it.each(builtInDrivers)('is at most 48 bytes of metadata each with $type', async (driver) => {
    const { cache, device } = await bench.open({ driver });
    const folio = Buffer.alloc(2 * MIB, 'a short page');
    for (let slot = 0; slot < 32_768; slot += 512) expect(device.store(slot, folio)).toBeUndefined();
    expect(cache.stats().metadataBytes / 32_768).toBeLessThanOrEqual(48);
  });

  it('is no object for a page that repeats one word', async () => {
    const { cache, device } = await bench.open();
    const pages = Buffer.concat([zeros(1), zeros(1).fill(0xff), zeros(1).fill('8 bytes!')]);
    await fill(device, 0, pages);
    expect(cache.stats()).toMatchObject({ storedPages: 3, poolBytes: 0, tiers: { sameFilled: 3 } });
    await expectPages(device, 0, pages);

    pages[2 * PAGE_SIZE + 2000] ^= 1;
    await fill(device, 0, pages);
    expect(cache.stats().tiers).toMatchObject({ sameFilled: 2, hot: 1 });
    await expectPages(device, 0, pages);
  });

  it('is no more than a page for one that does not compress', async () => {
    const { cache, device } = await bench.open();
    await fill(device, 0, makePages(1, 8, 'noise'));
    expect(cache.stats()).toMatchObject({
      incompressiblePages: 8,
      compressedBytes: 8 * PAGE_SIZE,
      poolBytes: 8 * PAGE_SIZE,
    });
    await device.invalidate(0, 8);
    expect(cache.stats().incompressiblePages).toBe(0);
  });
});

describe('a change of driver or compressor', () => {
  it('keeps the old pool until its last page has gone', async () => {
    const { cache, device } = await bench.open();
    const pages = makePages(1, 32, 'text');
    await fill(device, 0, pagesOf(pages, 0, 16));
    cache.configure({ driver: fixed, compressor: 'deflate' });
    await fill(device, 16, pagesOf(pages, 16, 16));
    expect(cache.pool().pools).toMatchObject([
      { driver: 'zsmalloc', compressor: 'lz4', state: 'draining', objects: 16 },
      { driver: 'fixed', compressor: 'deflate', state: 'current', objects: 16 },
    ]);
    await expectPages(device, 0, pages);
    await fill(device, 0, pages);
    expect(cache.pool().pools).toMatchObject([{ driver: 'fixed', objects: 32 }]);
  });

  it('applies nothing if any setting is wrong', () => {
    const cache = bench.cache();
    const before = cache.pool();
    expect(() => cache.configure({ maxBytes: MIB, driver: fixed, driverOptions: { colour: 1 } })).toThrow('colour');
    expect(() => cache.configure({ driver: fixed, level: 99 })).toThrow('level of lz4');
    expect(cache.pool()).toEqual(before);
  });
});
