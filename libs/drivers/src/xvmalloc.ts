// page     | header | payload ... | header | payload ... | header | ... |      blocks tile a page and never leave it
// header   | payload words 16 | previous block's position 14 | previous is free 1 | free 1 |
// handle   page * 1024 + the header's position, in words
//
// No two free blocks are neighbours. A free block of under 32 bytes is on no list: it waits to be merged.
// While an object lives, its header keeps its length and is not marked free. Recovery relies on nothing else.
import { Bitmap } from '#system';
import { PAGE_SIZE, type BrandedHandle, type MallocError, type PageAllocator } from '#zpool';
import { Claims } from './parts/claims.js';
import { FreeLists, PAGE_WORDS, WORD_BYTES, type WordMemory } from './parts/free-lists.js';
import { assertFits, invariant, notLive, sizeError } from './parts/guards.js';
import { readOptions } from './parts/options.js';
import { poolDriver, type DriverWith, type Pool, type Rebuilding } from './parts/pool-driver.js';

export type XvmallocHandle = BrandedHandle<'xvmalloc'>;

const FREE = 1;
const PREVIOUS_FREE = 2;
const SMALLEST_WORDS = 32 / WORD_BYTES;
const LARGEST_WORDS = PAGE_WORDS - 1;

const pageOf = (block: number): number => Math.floor(block / PAGE_WORDS);
const positionOf = (block: number): number => block & (PAGE_WORDS - 1);
const wordsIn = (header: number): number => header >>> 16;
const previousIn = (header: number): number => (header & 0xffff) >>> 2;
const wordsFor = (size: number): number => Math.max(Math.ceil(size / WORD_BYTES), SMALLEST_WORDS);
/** Lists are 8 bytes apart. */
const listOf = (words: number): number => (words - SMALLEST_WORDS) >>> 1;

class PageWords implements WordMemory {
  constructor(private readonly pages: PageAllocator) {}

  get(address: number): number {
    return this.pages.readWord(pageOf(address), positionOf(address) * WORD_BYTES);
  }

  set(address: number, value: number): void {
    this.pages.writeWord(pageOf(address), positionOf(address) * WORD_BYTES, value);
  }
}

class XvmallocPool implements Pool<XvmallocHandle> {
  totalPages = 0;

  private objectCount = 0;
  private usedWords = 0;
  private readonly ownPages = new Bitmap();
  private readonly memory: PageWords;
  private readonly lists: FreeLists;

  constructor(private readonly pages: PageAllocator) {
    this.memory = new PageWords(pages);
    this.lists = new FreeLists(this.memory);
  }

  get metadataBytes(): number {
    return this.ownPages.sizeBytes + this.lists.sizeBytes;
  }

  malloc(size: number): XvmallocHandle | MallocError {
    const error = sizeError(size, LARGEST_WORDS * WORD_BYTES);
    if (error) return error;
    const words = wordsFor(size);
    const block = this.takeListed(words) || this.grow();
    if (block === 0) return 'ENOMEM';

    const header = this.memory.get(block);
    const restWords = wordsIn(header) - words - 1;
    this.setHeader(block, words, previousIn(header), 0);
    if (restWords >= 0) this.markFree(block + 1 + words, restWords, positionOf(block));
    else this.tellNext(block, words, 0);
    this.objectCount++;
    this.usedWords += 1 + words;
    return block as XvmallocHandle;
  }

  free(handle: XvmallocHandle): void {
    let block: number = handle;
    let header = this.liveHeader(handle);
    let words = wordsIn(header);
    this.objectCount--;
    this.usedWords -= 1 + words;

    const next = block + 1 + words;
    if (positionOf(next) !== 0 && this.memory.get(next) & FREE) words += 1 + this.unlist(next);
    if (header & PREVIOUS_FREE) {
      block += previousIn(header) - positionOf(block);
      header = this.memory.get(block);
      words += 1 + this.unlist(block);
    }
    if (words === LARGEST_WORDS) this.release(pageOf(block));
    else this.markFree(block, words, previousIn(header));
  }

  read(handle: XvmallocHandle): Uint8Array {
    const length = wordsIn(this.liveHeader(handle)) * WORD_BYTES;
    return this.pages.view(pageOf(handle), (positionOf(handle) + 1) * WORD_BYTES, length);
  }

  write(handle: XvmallocHandle, data: Uint8Array): void {
    assertFits(data, wordsIn(this.liveHeader(handle)) * WORD_BYTES);
    this.pages.write(pageOf(handle), (positionOf(handle) + 1) * WORD_BYTES, data);
  }

  footprint(size: number): number {
    return (1 + wordsFor(size)) * WORD_BYTES;
  }

  stats(): Record<string, unknown> {
    const usedBytes = this.usedWords * WORD_BYTES;
    return { objects: this.objectCount, usedBytes, freeBytes: this.totalPages * PAGE_SIZE - usedBytes };
  }

  check(): void {
    const listed = new Map<number, number>();
    let objectCount = 0;
    let usedWords = 0;
    this.forEachPage((page) =>
      this.checkPage(page, (block, words, isFree) => {
        if (isFree && words >= SMALLEST_WORDS) listed.set(block, listOf(words));
        if (isFree) return;
        objectCount++;
        usedWords += 1 + words;
      }),
    );
    invariant(objectCount === this.objectCount && usedWords === this.usedWords, 'objects are miscounted');
    this.lists.check(listed.size, (block) => listed.get(block));
  }

  destroy(): void {
    this.forEachPage((page) => this.release(page));
    this.lists.clear();
    this.objectCount = this.usedWords = 0;
    this.pages.trim();
  }

  rebuild(): Rebuilding {
    const claims = new Claims();
    return {
      adopt: (handle, size) => this.adopt(handle, size, claims),
      finish: () => this.forEachPage((page) => this.retile(page, claims)),
    };
  }

  private adopt(block: number, size: number, claims: Claims): boolean {
    const page = pageOf(block);
    const words = wordsFor(size);
    if (sizeError(size, LARGEST_WORDS * WORD_BYTES) || !Number.isInteger(block) || page >>> 0 !== page) return false;
    if (positionOf(block) + words > LARGEST_WORDS) return false;
    const isNewPage = !this.ownPages.has(page);
    if (isNewPage && !this.pages.adopt(page)) return false;

    const header = this.memory.get(block);
    if (header & FREE || wordsIn(header) !== words || !claims.claim(block, block + 1 + words)) {
      if (isNewPage) this.pages.disown(page);
      return false;
    }
    if (isNewPage) this.own(page);
    this.objectCount++;
    this.usedWords += 1 + words;
    return true;
  }

  /** Makes each gap between the page's adopted blocks a free block, and tells each block about the one before it. */
  private retile(page: number, claims: Claims): void {
    const start = page * PAGE_WORDS;
    const end = start + PAGE_WORDS;
    this.setHeader(start, wordsIn(this.memory.get(start)), 0, 0);
    for (let block = start, previous = start; block < end;) {
      const gapWords = claims.firstClaimed(block, end) - block;
      const words = gapWords > 0 ? gapWords - 1 : wordsIn(this.memory.get(block));
      if (gapWords > 0) this.markFree(block, words, positionOf(previous));
      else this.tellNext(block, words, 0);
      previous = block;
      block += 1 + words;
    }
  }

  /** A payload can look like a header, so only the walk from the page's start proves that a block begins here. */
  private liveHeader(handle: number): number {
    const page = pageOf(handle);
    if (!Number.isInteger(handle) || page >>> 0 !== page || !this.ownPages.has(page)) throw notLive(handle);
    let block = page * PAGE_WORDS;
    while (block < handle) block += 1 + wordsIn(this.memory.get(block));
    if (block !== handle || this.memory.get(block) & FREE) throw notLive(handle);
    return this.memory.get(block);
  }

  /** Starts at the first list whose every block is large enough, so that no list is ever searched. */
  private takeListed(words: number): number {
    const block = this.lists.find(listOf(words + 1));
    if (block !== 0) this.unlist(block);
    return block;
  }

  /** Returns the free block's payload in words. */
  private unlist(block: number): number {
    const words = wordsIn(this.memory.get(block));
    if (words >= SMALLEST_WORDS) this.lists.remove(listOf(words), block);
    return words;
  }

  private markFree(block: number, words: number, previousPosition: number): void {
    this.setHeader(block, words, previousPosition, FREE);
    if (words >= SMALLEST_WORDS) this.lists.insert(listOf(words), block);
    this.tellNext(block, words, PREVIOUS_FREE);
  }

  private tellNext(block: number, words: number, flags: number): void {
    const next = block + 1 + words;
    if (positionOf(next) !== 0) this.setHeader(next, wordsIn(this.memory.get(next)), positionOf(block), flags);
  }

  private setHeader(block: number, words: number, previousPosition: number, flags: number): void {
    this.memory.set(block, (words << 16) | (previousPosition << 2) | flags);
  }

  /** Returns a block that fills a new page and is on no list, or 0. */
  private grow(): number {
    const page = this.pages.allocate();
    if (page === undefined) return 0;
    this.own(page);
    this.setHeader(page * PAGE_WORDS, LARGEST_WORDS, 0, FREE);
    return page * PAGE_WORDS;
  }

  private own(page: number): void {
    this.ownPages.add(page);
    this.totalPages++;
  }

  private release(page: number): void {
    this.ownPages.delete(page);
    this.totalPages--;
    this.pages.free(page);
  }

  private forEachPage(visit: (page: number) => void): void {
    for (let page = 1, remaining = this.totalPages; remaining > 0; page++) {
      if (!this.ownPages.has(page)) continue;
      remaining--;
      visit(page);
    }
  }

  private checkPage(page: number, visit: (block: number, words: number, isFree: boolean) => void): void {
    invariant(this.pages.isAllocated(page), 'a page is not allocated');
    let position = 0;
    for (let previous = 0, previousIsFree = false; position < PAGE_WORDS;) {
      const header = this.memory.get(page * PAGE_WORDS + position);
      const isFree = (header & FREE) !== 0;
      invariant(previousIn(header) === previous, 'a header misplaces the block before it');
      invariant(((header & PREVIOUS_FREE) !== 0) === previousIsFree, 'a header is wrong about the block before it');
      invariant(!isFree || !(previousIsFree || wordsIn(header) === LARGEST_WORDS), 'free space was left unmerged');
      visit(page * PAGE_WORDS + position, wordsIn(header), isFree);
      previous = position;
      previousIsFree = isFree;
      position += 1 + wordsIn(header);
    }
    invariant(position === PAGE_WORDS, 'a block runs past its page');
  }
}

/** Variable blocks within single pages, split on allocation and merged at once when freed. */
export const xvmalloc: DriverWith<XvmallocPool, XvmallocHandle> = poolDriver('xvmalloc', (_name, pages, options) => {
  readOptions('xvmalloc', options, {});
  return new XvmallocPool(pages);
});
