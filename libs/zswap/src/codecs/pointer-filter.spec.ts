import { createHash } from 'node:crypto';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE, SeededRandom } from '#system';
import { FILTERS, restorePointers, subtractPointers } from './pointer-filter.js';

const WORDS = PAGE_SIZE / 4;

describe('the pointer filter', () => {
  it.each(FILTERS)('%i gives any bytes back exactly, a page at a time', (filter) => {
    const random = new SeededRandom(1);
    const edges = [0, 1, 0xffff, 0x1_0000, 0x7fff, -1, -0x8000_0000, -0x1_0000];
    const word = () => (random.chance(0.5) ? random.pick(edges) : random.uint32() >>> random.pick([0, 16]));
    const original = Int32Array.from({ length: 100 * WORDS }, word);
    const words = original.slice();
    const isOriginal = () => Buffer.from(words.buffer).equals(Buffer.from(original.buffer));
    for (let page = 0; page < 100; page++) subtractPointers(words, page, filter);
    expect(isOriginal()).toBe(false);
    for (let page = 99; page >= 0; page--) restorePointers(words, page, filter);
    expect(isOriginal()).toBe(true);
  });

  it.each([
    [1, 'c3791341fe5d67f4'],
    [2, 'c314e483eee17d1f'],
    [3, '642749ee4043dcb0'],
  ])('%i restores pages as it did when it became part of format version 1', (filter, digest) => {
    const word = (index: number) => (index % 2 ? 0x7f00 + (index % 3) : Math.imul(index, index * 0x1_2345) & 0xf_ffff);
    const words = Int32Array.from({ length: WORDS }, (_, index) => word(index));
    restorePointers(words, 0, filter);
    expect(createHash('sha256').update(words).digest('hex').slice(0, 16)).toBe(digest);
  });

  it('turns pointers at even steps into one repeated word', () => {
    const words = Int32Array.from({ length: WORDS }, (_, index) => (index % 2 ? 0x7f00 : 0x1234_0000 + index * 24));
    expect(subtractPointers(words, 0, 1)).toBe(512);
    expect([...new Set(words.subarray(2))]).toEqual([0x1234_0030, 0x7f00]);
  });
});
