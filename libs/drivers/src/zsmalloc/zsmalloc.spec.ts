import { describe, expect, it } from '@jest/globals';
import { zsmalloc } from '../index.js';
import { libc, SeededRandom } from '#system';
import { PageAllocator } from '#zpool';
import { openPool } from '../testing/open-pool.js';

const canReleasePages = libc?.bind('int getpagesize()')() === 4096;

describe('zsmalloc', () => {
  it.each([
    [512, 3464, 3346, 433, 14],
    [528, 4154, 3793, 536, 44],
    [544, 4170, 3965, 556, 26],
  ])("reports and compacts class %i as in Linux's documentation", (size, allocated, used, pagesUsed, freeable) => {
    const pool = openPool(zsmalloc, { chainLength: 4 });
    const handles = pool.mallocMany(allocated, size - 8);
    for (let count = 0; count < allocated - used; count++) pool.free(handles[count * 9]);
    expect(pool.stats().classes).toMatchObject([
      { size, objectsAllocated: allocated, objectsUsed: used, pagesUsed, freeable },
    ]);
    expect([pool.freeablePages(), pool.compact(Infinity), pool.freeablePages()]).toEqual([freeable, freeable, 0]);
  });

  it('groups zspages by fullness, and fills the fullest first', () => {
    const pool = openPool(zsmalloc);
    const [sparse, dense] = [1, 2, 3].map(() => pool.mallocMany(16, 248));
    for (const handle of [...dense.slice(14), ...sparse.slice(1)]) pool.free(handle);
    expect(pool.stats().classes[0].fullness).toEqual([1, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1]);
    pool.malloc(248);
    expect(pool.stats().classes[0].fullness).toEqual([1, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1]);
  });

  it('reuses the slot that was freed last', () => {
    const pool = openPool(zsmalloc);
    const handles = pool.mallocMany(4, 248);
    const { byteOffset } = pool.readBegin(handles[2]);
    pool.free(handles[1]);
    pool.free(handles[2]);
    expect(pool.readBegin(pool.malloc(248)).byteOffset).toBe(byteOffset);
  });

  it('gives back half a chain when the other half cannot be had', () => {
    const pool = openPool(zsmalloc, {}, new PageAllocator(4));
    expect(pool.malloc(1560)).toBe('ENOMEM');
    expect([pool.pages.pageCount, pool.totalPages(), pool.stats()]).toEqual([0, 0, { classes: [] }]);
    pool.check();
  });

  it('tells apart all 256 slots of a zspage, before and after they move', () => {
    const pool = openPool(zsmalloc);
    const handles = pool.mallocMany(1024, 40);
    for (const handle of handles) pool.write(handle, Buffer.from(String(handle).padStart(40)));
    for (const handle of handles) if (handle % 2 === 0) pool.free(handle);
    expect(pool.compact(Infinity)).toBe(6);
    const kept = handles.filter((handle) => handle % 2 === 1);
    expect(kept.map((handle) => Number(Buffer.from(pool.readBegin(handle))))).toEqual(kept);
  });

  it('compacts in short steps to within 8% of the bytes held, after losing a random half', () => {
    const pool = openPool(zsmalloc);
    const random = new SeededRandom(1);
    const sizes = Array.from({ length: 60_000 }, () => random.between(1, 3600));
    let keptBytes = 0;
    sizes
      .map((size) => pool.malloc(size))
      .forEach((handle, index) => (random.chance(0.5) ? pool.free(handle) : (keptBytes += sizes[index])));
    const steps = [];
    while (steps.at(-1) !== 0) steps.push(pool.compact(16));
    expect(Math.max(...steps)).toBeLessThan(16 + 8);
    expect((pool.totalPages() * 4096) / keptBytes).toBeLessThanOrEqual(1.08);
    pool.check();
    pool.destroy();
  });

  it('needs little more than four bytes for a huge object', () => {
    const pool = openPool(zsmalloc);
    pool.mallocMany(50_000, 4096);
    expect(pool.metadataBytes() / 50_000).toBeLessThan(4.5);
  });

  it('answers ENOMEM to a page number that a location cannot hold', () => {
    const freed = [];
    const pool = openPool(zsmalloc, {}, { allocate: () => 2 ** 26, free: (page) => freed.push(page) });
    expect([pool.malloc(4096), freed, pool.totalPages()]).toEqual(['ENOMEM', [2 ** 26], 0]);
  });

  it('keeps the highest page number that a location can hold', () => {
    const freed = [];
    const pool = openPool(zsmalloc, {}, { allocate: () => 2 ** 26 - 1, free: (page) => freed.push(page) });
    pool.free(pool.malloc(4096));
    expect(freed).toEqual([2 ** 26 - 1]);
  });

  (canReleasePages ? it : it.skip)('gives its tables back when the objects have gone', () => {
    const pool = openPool(zsmalloc);
    const handles = pool.mallocMany(100_000, 100);
    const fullBytes = pool.metadataBytes();
    for (const handle of handles) pool.free(handle);
    pool.compact(1);
    expect(pool.metadataBytes()).toBeLessThan(fullBytes / 10);
  });
});
