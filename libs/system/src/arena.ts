import { addressOf, libc } from './native.js';
import { PAGE_SIZE } from './page-size.js';

/** From this size on glibc always maps fresh memory, so that an arena's untouched pages cost nothing. */
export const ARENA_SHIFT = 25;
export const ARENA_BYTES = 2 ** ARENA_SHIFT;

const MADV_DONTNEED = 4;
const MADV_NOHUGEPAGE = 15;
const MADV_DONTNEED_LOCKED = 24;

/** Linux has larger pages on a few machines, which count as having no `madvise`. */
const MAX_KERNEL_PAGE_BYTES = 64 * 1024;

const reportedPageBytes = libc?.bind<() => number>('int getpagesize()')() ?? Infinity;
export const madvise =
  reportedPageBytes <= MAX_KERNEL_PAGE_BYTES
    ? libc?.bind<(start: Uint8Array, length: number, advice: number) => number>('int madvise(void *, size_t, int)')
    : undefined;

/** Memory becomes resident, and goes back, in pages of this size. Advice about part of one would wipe all of it. */
export const KERNEL_PAGE_BYTES = madvise ? reportedPageBytes : PAGE_SIZE;

/** Page-aligned memory outside the JavaScript heap, whose pages can go back to the system one by one. */
export class Arena {
  /** Where the first whole page starts in `buffer`. */
  readonly start: number;
  readonly bytes: Uint8Array;
  readonly words: Uint32Array;

  constructor(readonly buffer = new ArrayBuffer(ARENA_BYTES + KERNEL_PAGE_BYTES)) {
    this.start = Number(-(addressOf(buffer) ?? 0n) & BigInt(KERNEL_PAGE_BYTES - 1));
    this.bytes = new Uint8Array(buffer, this.start, ARENA_BYTES);
    this.words = new Uint32Array(buffer, this.start, ARENA_BYTES / 4);
    // A huge page would keep 2 MiB resident for the sake of 4 KiB.
    madvise?.(this.bytes, ARENA_BYTES, MADV_NOHUGEPAGE);
  }

  /** Makes sure that the kernel page at `offset` can be touched. Throws a `RangeError` if there is no memory for it. */
  reserve?(offset: number): void;

  /** Gives a run of whole kernel pages back to the system, and tells whether the system took them. */
  release(offset: number, length: number): boolean {
    if (!madvise) return false;
    const run = new Uint8Array(this.buffer, this.start + offset, length);
    if (madvise(run, length, MADV_DONTNEED_LOCKED) === 0) return true;
    // Linux before 5.18 has only the older advice. A daemon with locked memory turns that into a call that succeeds and
    // does nothing, so a marker byte shows whether the pages really went.
    run[0] = 1;
    return madvise(run, length, MADV_DONTNEED) === 0 && run[0] === 0;
  }
}

/** Where a table's arenas come from. */
export interface TableMemory {
  /** Throws a `RangeError` if there is no memory for it. */
  arena(index: number): Arena;
  /** The kernel pages that an earlier process has left, by number. No other may be read before it is reserved. */
  leftPages(): Iterable<number>;
}

export const privateMemory: TableMemory = { arena: () => new Arena(), leftPages: () => [] };
