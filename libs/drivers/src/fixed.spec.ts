import { describe, expect, it } from '@jest/globals';
import { fixed } from './index.js';
import { PageAllocator } from '#zpool';
import { openPool } from './testing/open-pool.js';

describe('fixed', () => {
  it('with a block count takes its memory once, and serves exactly that many', () => {
    const pool = openPool(fixed, { blockSize: 1024, blockCount: 10 });
    expect([pool.totalPages(), pool.sparePages()]).toEqual([3, 3]);
    const handles = pool.mallocMany(10, 1024);
    expect([pool.malloc(1), pool.malloc(1025), pool.sparePages()]).toEqual(['ENOMEM', 'ENOSPC', 0]);
    for (const handle of handles.slice(1)) pool.free(handle);
    expect([pool.pages.pageCount, pool.sparePages()]).toEqual([3, 2]);
  });

  it('takes nothing if it cannot have it all', () => {
    const pages = new PageAllocator(5);
    expect(() => openPool(fixed, { blockCount: 6 }, pages)).toThrow('"blockCount" needs 6 pages');
    expect(pages.pageCount).toBe(0);
  });

  it('without a block count follows the budget as it changes', () => {
    const pool = openPool(fixed);
    pool.pages.budgetPages = 2;
    const [first, , refused] = pool.mallocMany(3, 4096);
    expect([refused, pool.totalPages()]).toEqual(['ENOMEM', 2]);
    pool.pages.budgetPages = 1;
    pool.free(first);
    expect([pool.malloc(1), pool.totalPages()]).toEqual(['ENOMEM', 1]);
    pool.pages.budgetPages = Infinity;
    expect(pool.mallocMany(5, 1)).not.toContain('ENOMEM');
  });
});
