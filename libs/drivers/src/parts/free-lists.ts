// first level    one bit per word of the second level, set while that word is not zero
// second level   one bit per list, set while the list has a block
//
// free block     | header | next: low, high | previous: low, high | ...
//
// Addresses count 32-bit words and may pass 2 ** 32, hence two words for a link. Address 0 means "none".
import { PAGE_SIZE } from '#zpool';
import { invariant } from './guards.js';

export const WORD_BYTES = 4;
export const PAGE_WORDS = PAGE_SIZE / WORD_BYTES;
/** What a block must have after its header to go on a list. */
export const LINK_WORDS = 4;

const NEXT = 1;
const PREVIOUS = 3;
const LIST_COUNT = 31 * 32;

/** Unsigned 32-bit words, by address. */
export interface WordMemory {
  get(address: number): number;
  set(address: number, value: number): void;
}

const lowestBit = (bits: number): number => 31 - Math.clz32(bits & -bits);

/** Numbered lists of free blocks, linked through the blocks, with a two-level bitmap that finds one in constant time. */
export class FreeLists {
  private firstLevel = 0;
  private readonly secondLevel = new Int32Array(LIST_COUNT / 32);
  private readonly heads = new Float64Array(LIST_COUNT);

  constructor(private readonly memory: WordMemory) {}

  get sizeBytes(): number {
    return this.secondLevel.byteLength + this.heads.byteLength;
  }

  /** A block from `list`, or else from the next higher list that has one, or else 0. */
  find(list: number): number {
    let word = list >>> 5;
    let bits = this.secondLevel[word] & (-1 << (list & 31));
    if (bits === 0) {
      const words = this.firstLevel & (-2 << word);
      if (words === 0) return 0;
      word = lowestBit(words);
      bits = this.secondLevel[word];
    }
    return this.heads[word * 32 + lowestBit(bits)];
  }

  insert(list: number, block: number): void {
    const next = this.heads[list];
    this.setLink(block + NEXT, next);
    this.setLink(block + PREVIOUS, 0);
    if (next !== 0) this.setLink(next + PREVIOUS, block);
    this.heads[list] = block;
    this.secondLevel[list >>> 5] |= 1 << list;
    this.firstLevel |= 1 << (list >>> 5);
  }

  remove(list: number, block: number): void {
    const next = this.link(block + NEXT);
    const previous = this.link(block + PREVIOUS);
    if (next !== 0) this.setLink(next + PREVIOUS, previous);
    if (previous !== 0) return this.setLink(previous + NEXT, next);
    this.heads[list] = next;
    if (next === 0 && (this.secondLevel[list >>> 5] &= ~(1 << list)) === 0) this.firstLevel &= ~(1 << (list >>> 5));
  }

  clear(): void {
    this.firstLevel = 0;
    this.secondLevel.fill(0);
    this.heads.fill(0);
  }

  /** Checks that the lists hold `blockCount` blocks, each on the list that `listOf` names. */
  check(blockCount: number, listOf: (block: number) => number | undefined): void {
    let listed = 0;
    this.heads.forEach((head, list) => {
      const bits = this.secondLevel[list >>> 5];
      invariant(((bits >>> list) & 1) === Number(head !== 0), 'the second-level bitmap is wrong');
      invariant(((this.firstLevel >>> (list >>> 5)) & 1) === Number(bits !== 0), 'the first-level bitmap is wrong');
      for (let previous = 0, block = head; block !== 0; previous = block, block = this.link(block + NEXT)) {
        invariant(listOf(block) === list, 'a block is on the wrong free list');
        invariant(this.link(block + PREVIOUS) === previous, 'a free list is broken');
        listed++;
      }
    });
    invariant(listed === blockCount, 'a free block is on no list');
  }

  private link(address: number): number {
    return this.memory.get(address) + this.memory.get(address + 1) * 2 ** 32;
  }

  private setLink(address: number, block: number): void {
    this.memory.set(address, block >>> 0);
    this.memory.set(address + 1, Math.floor(block / 2 ** 32));
  }
}
