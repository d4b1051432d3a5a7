import { describe, expect, it } from '@jest/globals';
import { xvmalloc } from './index.js';
import { openPool } from './testing/open-pool.js';

describe('xvmalloc', () => {
  it('takes blocks of 32 to 4092 bytes, aligned to 4, behind a 4-byte header', () => {
    const pool = openPool(xvmalloc);
    expect([1, 32, 33, 4092].map((size) => pool.footprint(size))).toEqual([36, 36, 40, 4096]);
    expect(pool.malloc(4093)).toBe('ENOSPC');
    const [first, second] = pool.mallocMany(2, 101).map((handle) => pool.readBegin(handle).byteOffset);
    expect(second - first).toBe(108);
  });

  it('merges with both neighbours at once', () => {
    const pool = openPool(xvmalloc);
    const handles = pool.mallocMany(4, 1016);
    for (const index of [0, 2, 1]) pool.free(handles[index]);
    expect([pool.malloc(3056), pool.totalPages()]).toEqual([handles[0], 1]);
  });

  it('takes the smallest block that fits', () => {
    const pool = openPool(xvmalloc);
    const [large, , small] = [800, 40, 400, 40].map((size) => pool.malloc(size));
    pool.free(small);
    pool.free(large);
    expect(pool.malloc(390)).toBe(small);
  });

  it('leaves a remainder of under 32 bytes unused until it merges', () => {
    const pool = openPool(xvmalloc);
    const [, second] = [2000, 2060].map((size) => pool.malloc(size));
    pool.malloc(1);
    expect(pool.totalPages()).toBe(2);
    pool.free(second);
    expect(pool.malloc(2088)).toBe(second);
  });

  it('is not fooled by a payload that looks like the header of a stale handle', () => {
    const pool = openPool(xvmalloc);
    const [first, stale] = pool.mallocMany(3, 96);
    const image = pool.pages.view(1, 4, 192).slice();
    pool.free(stale);
    pool.free(first);
    expect(pool.malloc(192)).toBe(first);
    pool.write(first, image);
    expect(() => pool.free(stale)).toThrow('not live');
  });
});
