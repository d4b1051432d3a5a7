import { describe, expect, it } from '@jest/globals';
import { tlsf } from '../index.js';
import { PageAllocator } from '#zpool';
import { openPool } from '../testing/open-pool.js';

/** The blocks' sizes, negative for free ones. */
function layoutOf(pool) {
  const sizes = [];
  pool.walk(({ sizeBytes, isFree }) => sizes.push(isFree ? -sizeBytes : sizeBytes));
  return sizes;
}

describe('tlsf', () => {
  it('spends four bytes on a block, and merges with both neighbours at once', () => {
    const pool = openPool(tlsf, { growPages: 2 });
    const handles = [100, 200, 300, 4096].map((size) => pool.malloc(size));
    pool.free(handles[0]);
    pool.free(handles[2]);
    expect(layoutOf(pool)).toEqual([-104, 204, -304, 4100, -3476]);
    pool.free(handles[1]);
    expect(layoutOf(pool)).toEqual([-612, 4100, -3476]);
  });

  it('tells sizes apart in 32 steps for each power of two', () => {
    const pool = openPool(tlsf);
    const [larger, , smaller] = [2108, 40, 2044, 40].map((size) => pool.malloc(size));
    pool.free(smaller);
    pool.free(larger);
    expect([pool.malloc(2044), pool.malloc(2048)]).toEqual([smaller, larger]);
  });

  it('grows by a region up to its largest size, returns empty regions and remembers its peaks', () => {
    const pool = openPool(tlsf, { growPages: 4, maxPages: 10 });
    const handles = pool.mallocMany(8, 4096);
    expect([handles.pop(), pool.totalPages()]).toEqual(['ENOMEM', 10]);
    for (const handle of handles.slice(1)) pool.free(handle);
    expect(pool.stats()).toEqual({
      objects: 1,
      regions: 1,
      usedBytes: 4100,
      totalBytes: 4 * 4096,
      peakUsedBytes: 7 * 4100,
      peakTotalBytes: 10 * 4096,
    });
  });

  it('keeps its initial pages, which are spare while their region is empty', () => {
    const pool = openPool(tlsf, { initialPages: 8, growPages: 4 });
    const handles = [pool.malloc(1)];
    expect([pool.totalPages(), pool.sparePages()]).toEqual([8, 4]);
    handles.push(...pool.mallocMany(9, 4096));
    expect([pool.totalPages(), pool.sparePages()]).toEqual([12, 0]);
    for (const handle of handles) pool.free(handle);
    expect([pool.totalPages(), pool.sparePages()]).toEqual([8, 8]);
  });

  it('makes do with a short region when pages run out', () => {
    const pool = openPool(tlsf, {}, new PageAllocator(1));
    expect([pool.malloc(4096), pool.pages.pageCount]).toEqual(['ENOMEM', 0]);
    expect(pool.readBegin(pool.malloc(4088))).toHaveLength(4088);
  });

  it('takes nothing if it cannot have all its initial pages', () => {
    const pages = new PageAllocator(20);
    expect(() => openPool(tlsf, { initialPages: 21 }, pages)).toThrow('"initialPages" needs 21 pages');
    expect(pages.pageCount).toBe(0);
  });
});
