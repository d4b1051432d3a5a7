// Heaps are full of 64-bit pointers that differ from their neighbours by a few object sizes. To a compressor each is
// new; the differences repeat. So the low n bits of every word that looks like a user-space pointer are replaced by the
// distance from the page's previous pointer into the same region of 2^n bytes.
//
//   | bits 63..48 | 47..32   | 31..n | n-1..0   |
//   | zero        | not zero | kept  | distance |
//
// The bits that decide what happens to a word are never changed, so any bytes at all come back exactly. Each page is
// filtered alone, so that one can be read without the rest of its group. This is part of the saved state's format.
import { PAGE_SIZE } from '#system';

export const NO_FILTER = 0;
/** Allocators keep objects of one kind together in runs of different sizes, so each filter has its own n. */
export const FILTERS = [1, 2, 3];

const DISTANCE_BITS = [0, 16, 14, 12];
const WORDS_PER_PAGE = PAGE_SIZE / 4;
const REGION_HASH_BITS = 9;

const lastInRegion = new Uint16Array(1 << REGION_HASH_BITS);

/** Filters the page in place, and returns how many pointers it has. */
export function subtractPointers(words: Int32Array, pageIndex: number, filter: number): number {
  return transform(words, pageIndex, DISTANCE_BITS[filter], false);
}

export function restorePointers(words: Int32Array, pageIndex: number, filter: number): void {
  if (filter !== NO_FILTER) transform(words, pageIndex, DISTANCE_BITS[filter], true);
}

function transform(words: Int32Array, pageIndex: number, distanceBits: number, restoring: boolean): number {
  const last = lastInRegion.fill(0);
  const mask = (1 << distanceBits) - 1;
  let pointerCount = 0;
  for (let index = pageIndex * WORDS_PER_PAGE, end = index + WORDS_PER_PAGE; index < end; index += 2) {
    const high = words[index + 1];
    if (high <= 0 || high > 0xffff) continue;
    const low = words[index];
    const region = Math.imul((low >>> distanceBits) ^ (high << 16), 0x9e3779b1) >>> (32 - REGION_HASH_BITS);
    const changed = restoring ? low + last[region] : low - last[region];
    words[index] = (low & ~mask) | (changed & mask);
    last[region] = restoring ? changed : low;
    pointerCount++;
  }
  return pointerCount;
}
