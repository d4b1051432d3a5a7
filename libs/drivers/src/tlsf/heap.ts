// region       | block | block | ... | end mark |
// used block   | seal 19, words 11, previous is free 1, 0 | payload ... |
// free block   | words 30,          0,                  1 | links | ... | words |
// end mark     a used block of no words
//
// A block's length counts its header. No two free blocks are neighbours. The last word of a free block lets the next
// one find its start. The seal is a hash of the header's address: it tells a live header from bytes that a stale
// handle happens to point at.
//
// While an object lives, its header keeps its seal and a length that fits the object. Recovery relies on nothing else.
import { PAGE_SIZE } from '#zpool';
import type { Claims } from '../parts/claims.js';
import { FreeLists, LINK_WORDS, PAGE_WORDS, WORD_BYTES } from '../parts/free-lists.js';
import { invariant, notLive } from '../parts/guards.js';
import type { Regions } from './regions.js';

const FREE = 1;
const PREVIOUS_FREE = 2;
const SEAL_SHIFT = 13;
const SMALLEST_WORDS = 1 + LINK_WORDS + 1;
const SECOND_LEVEL_BITS = 5;

const wordsIn = (header: number): number => (header & FREE ? header : header & ((1 << SEAL_SHIFT) - 1)) >>> 2;
const sealOf = (block: number): number => (Math.imul(block, 0x9e3779b1) >>> SEAL_SHIFT) | 1;
const isSealed = (block: number, header: number): boolean =>
  !(header & FREE) && header >>> SEAL_SHIFT === sealOf(block);
/** The width of the lists around `words`, as a power of two: each doubling of the size has 32 lists. */
const stepShiftOf = (words: number): number => Math.max(31 - Math.clz32(words) - SECOND_LEVEL_BITS, 0);
const listOf = (words: number): number => (stepShiftOf(words) << SECOND_LEVEL_BITS) + (words >>> stepShiftOf(words));

export const blockWordsFor = (size: number): number => Math.max(1 + Math.ceil(size / WORD_BYTES), SMALLEST_WORDS);

/** The blocks inside the regions: two-level segregated fit, with splitting and immediate merging. */
export class Heap {
  usedWords = 0;
  objectCount = 0;

  private readonly lists: FreeLists;

  constructor(private readonly regions: Regions) {
    this.lists = new FreeLists(regions);
  }

  get metadataBytes(): number {
    return this.lists.sizeBytes;
  }

  /** Makes a new region one free block, and returns that. */
  format(region: number): number {
    const block = this.regions.startOf(region);
    const words = this.regions.pagesIn(region) * PAGE_WORDS - 1;
    this.regions.set(block + words, 0);
    this.markFree(block, words);
    return block;
  }

  /** A free block of `words` or more, or 0. It rounds up to a list whose every block fits, so none is searched. */
  find(words: number): number {
    const block = this.lists.find(listOf(words + (1 << stepShiftOf(words)) - 1));
    if (block !== 0) return block;
    // Before the pool grows, the first block of the size's own list is worth a look.
    const first = this.lists.find(listOf(words));
    return first !== 0 && wordsIn(this.regions.get(first)) >= words ? first : 0;
  }

  /** Turns the start of a free block into a used block of `words`, or a little more. */
  take(block: number, words: number): void {
    const freeWords = this.unlist(block);
    if (freeWords - words >= SMALLEST_WORDS) {
      this.markFree(block + words, freeWords - words);
    } else {
      words = freeWords;
      this.regions.set(block + words, this.regions.get(block + words) & ~PREVIOUS_FREE);
    }
    this.markUsed(block, words, 0);
    this.usedWords += words;
    this.objectCount++;
  }

  /** Returns the free block that this one has become part of. */
  free(block: number): number {
    const header = this.liveHeader(block);
    let words = wordsIn(header);
    this.usedWords -= words;
    this.objectCount--;
    // The header may end up inside a merged block. With its seal intact, a second free of it would be accepted.
    this.regions.set(block, 0);

    if (this.regions.get(block + words) & FREE) words += this.unlist(block + words);
    if (header & PREVIOUS_FREE) {
      block -= this.regions.get(block - 1);
      words += this.unlist(block);
    }
    this.markFree(block, words);
    return block;
  }

  /** Takes a free block off its list, and returns its length. */
  unlist(block: number): number {
    const words = wordsIn(this.regions.get(block));
    this.lists.remove(listOf(words), block);
    return words;
  }

  fillsRegion(freeBlock: number): boolean {
    if (freeBlock !== this.regions.startOf(this.regions.regionOf(freeBlock))) return false;
    return wordsIn(this.regions.get(freeBlock + wordsIn(this.regions.get(freeBlock)))) === 0;
  }

  /** How many bytes the used block offers. */
  capacityOf(block: number): number {
    return Math.min((wordsIn(this.liveHeader(block)) - 1) * WORD_BYTES, PAGE_SIZE);
  }

  clear(): void {
    this.lists.clear();
    this.usedWords = this.objectCount = 0;
  }

  /** During recovery: keeps a used block that needs `words`, in an adopted region. False if there cannot be one. */
  adopt(block: number, words: number, claims: Claims): boolean {
    const { regions } = this;
    const region = regions.regionOf(block);
    const position = block - regions.startOf(region);
    if (!Number.isInteger(block) || (position > 0 && position < SMALLEST_WORDS)) return false;
    // Another block or the end mark must follow.
    if (regions.regionOf(block + words) !== region || !regions.contains(block + words)) return false;

    const header = regions.get(block);
    const slackWords = wordsIn(header) - words;
    if (!isSealed(block, header) || slackWords < 0 || slackWords >= SMALLEST_WORDS) return false;
    if (!claims.claim(block, block + words)) return false;
    // `retile` steps from block to block by their headers, which must therefore agree with the claims.
    if (slackWords > 0) this.markUsed(block, words, 0);
    return true;
  }

  /** Makes each gap between the region's adopted blocks a free block or, if it is too short, part of the one before. */
  retile(region: number, claims: Claims): void {
    let block = this.regions.startOf(region);
    const end = block + this.regions.pagesIn(region) * PAGE_WORDS - 1;
    this.regions.set(end, 0);
    for (let previousFlag = 0; block < end;) {
      let next = claims.firstClaimed(block, end);
      if (next > block) {
        this.markFree(block, next - block);
        previousFlag = PREVIOUS_FREE;
      } else {
        next += wordsIn(this.regions.get(block));
        const gapWords = claims.firstClaimed(next, Math.min(next + SMALLEST_WORDS, end)) - next;
        if (gapWords < SMALLEST_WORDS) next += gapWords;
        this.markUsed(block, next - block, previousFlag);
        this.usedWords += next - block;
        this.objectCount++;
        previousFlag = 0;
      }
      block = next;
    }
  }

  /** Visits every block in address order, and throws at the first one that is damaged. */
  walk(visit: (block: number, words: number, isFree: boolean) => void): void {
    this.regions.forEach((region) => {
      let block = this.regions.startOf(region);
      const end = block + this.regions.pagesIn(region) * PAGE_WORDS - 1;
      let previousFlag = 0;
      while (block < end) {
        const header = this.regions.get(block);
        const words = wordsIn(header);
        const isFree = (header & FREE) !== 0;
        invariant(words >= SMALLEST_WORDS && block + words <= end, 'a block has an impossible length');
        invariant((header & PREVIOUS_FREE) === previousFlag, 'a header is wrong about the block before it');
        if (isFree)
          invariant(!previousFlag && this.regions.get(block + words - 1) === words, 'a free block is damaged');
        else invariant(header >>> SEAL_SHIFT === sealOf(block), 'a seal is broken');
        visit(block, words, isFree);
        previousFlag = isFree ? PREVIOUS_FREE : 0;
        block += words;
      }
      invariant(this.regions.get(end) === previousFlag, 'an end mark is damaged');
    });
  }

  check(): void {
    const listed = new Map<number, number>();
    let usedWords = 0;
    let blockCount = 0;
    this.walk((block, words, isFree) => {
      blockCount++;
      if (isFree) listed.set(block, listOf(words));
      else usedWords += words;
    });
    invariant(blockCount - listed.size === this.objectCount && usedWords === this.usedWords, 'objects are miscounted');
    this.lists.check(listed.size, (block) => listed.get(block));
  }

  private liveHeader(block: number): number {
    const header = this.regions.contains(block) ? this.regions.get(block) | 0 : FREE;
    if (!isSealed(block, header)) throw notLive(block);
    return header;
  }

  private markUsed(block: number, words: number, flags: number): void {
    this.regions.set(block, (sealOf(block) << SEAL_SHIFT) | (words << 2) | flags);
  }

  private markFree(block: number, words: number): void {
    this.regions.set(block, (words << 2) | FREE);
    this.regions.set(block + words - 1, words);
    this.regions.set(block + words, this.regions.get(block + words) | PREVIOUS_FREE);
    this.lists.insert(listOf(words), block);
  }
}
