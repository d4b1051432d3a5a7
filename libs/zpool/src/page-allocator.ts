import { RecordTable, PAGE_SIZE } from '#system';

/**
 * Hands out 4 KiB pages outside the JavaScript heap, named by numbers from 1 up. Pages with neighbouring numbers need
 * not be neighbours in memory. A fresh page holds leftovers; a freed one goes back to the operating system.
 */
export class PageAllocator {
  /** The size that the pool's owner aims to stay within, for drivers that size themselves. It is not enforced here. */
  budgetPages = Infinity;

  private readonly table = new RecordTable(PAGE_SIZE);

  /** @param maxPages `allocate` fails while this many pages are out */
  constructor(private readonly maxPages = Infinity) {}

  /** How many pages are allocated. */
  get pageCount(): number {
    return this.table.count;
  }

  /** The memory that the allocator holds besides the pages that are out. */
  get metadataBytes(): number {
    return this.table.sizeBytes - this.table.count * PAGE_SIZE;
  }

  /** Returns a page's number, or `undefined` when there is no page to be had. */
  allocate(): number | undefined {
    if (this.table.count >= this.maxPages) return undefined;
    try {
      return this.table.allocate();
    } catch (error) {
      // This is how the runtime says that the system has no more memory.
      if (error instanceof RangeError) return undefined;
      throw error;
    }
  }

  /** Throws if the page is not allocated. */
  free(page: number): void {
    this.table.free(page);
  }

  isAllocated(page: number): boolean {
    return this.table.has(page);
  }

  /** Whether `next` follows `page` in memory, so that one `view` or `write` may run from the one into the other. */
  adjoins(page: number, next: number): boolean {
    return next === page + 1 && this.table.byteIndex(next) !== 0;
  }

  /** A new view of `length` bytes, from `offset` in the page. */
  view(page: number, offset = 0, length = PAGE_SIZE - offset): Uint8Array {
    return this.table.view(page, offset, length);
  }

  /** Copies `data` into the page, at `offset`. */
  write(page: number, offset: number, data: Uint8Array): void {
    this.table.bytes(page).set(data, this.table.byteIndex(page) + offset);
  }

  /** Reads the unsigned 32-bit word at `offset`, a multiple of 4. */
  readWord(page: number, offset: number): number {
    return this.table.get(page, offset >>> 2);
  }

  writeWord(page: number, offset: number, value: number): void {
    this.table.set(page, offset >>> 2, value);
  }

  /** Up to 512 KiB of freed pages are kept for quick reuse; this gives those back too. */
  trim(): void {
    this.table.trim();
  }
}
