import { PAGE_SIZE, type SeededRandom } from '#system';
import { makePages } from '../support/pages.js';

export const ZERO_PAGE: Uint8Array = Buffer.alloc(PAGE_SIZE);

const BASE_PAGES = 128;
const POPULAR_PAGES = 12;

/** Each base page in many variants, so that an old page seldom equals the new one. Most are sparse, and so quick. */
const base = makePages(1, BASE_PAGES);
const pages = Array.from({ length: 2048 }, (_, index) => {
  const page = Buffer.from(base.subarray((index % BASE_PAGES) * PAGE_SIZE).subarray(0, PAGE_SIZE));
  if (index >= BASE_PAGES) page.writeUInt32LE(index, 100);
  return index % 5 < 3 && index >= BASE_PAGES ? page.fill(index, 200 + (index % 700)) : page;
});

/** A page that nobody may change. */
export function pickPage(random: SeededRandom): Uint8Array {
  const roll = random.below(100);
  if (roll < 4) return ZERO_PAGE;
  return pages[random.below(roll < 20 ? POPULAR_PAGES : roll < 30 ? BASE_PAGES : pages.length)];
}

export function isSamePage(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

/** For the worlds that have a key. The bytes of a record decide nothing in a run, so its seed still replays it. */
export const ENCRYPTION = { key: Buffer.alloc(32, 'simulation') };
