import { describe, expect, it } from '@jest/globals';
import { kvec } from './index.js';
import { openPool } from './testing/open-pool.js';

describe('kvec', () => {
  it("rounds up to a power of two, whose order less 6 is in the handle's low bits", () => {
    const pool = openPool(kvec);
    const handles = [1, 64, 65, 2048, 2049, 4096].map((size) => pool.malloc(size));
    expect(handles.map((handle) => handle & 63)).toEqual([0, 0, 1, 5, 6, 6]);
    expect(handles.map((handle) => pool.readBegin(handle).length)).toEqual([64, 64, 128, 2048, 4096, 4096]);
    expect(pool.malloc(4097)).toBe('ENOSPC');
  });

  it('reports both the pages held and the bytes in use', () => {
    const pool = openPool(kvec);
    for (const size of [10, 100, 1000]) pool.malloc(size);
    expect([pool.totalPages(), pool.stats()]).toEqual([3, { objects: 3, usedBytes: 64 + 128 + 1024 }]);
  });

  it('fills the pages that it holds before it takes another', () => {
    const pool = openPool(kvec);
    for (const handle of pool.mallocMany(3, 2048).slice(0, 2)) pool.free(handle);
    pool.malloc(2048);
    expect(pool.totalPages()).toBe(1);
  });
});
