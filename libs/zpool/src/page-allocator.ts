import { PAGE_SIZE, RecordTable, type SharedMemory } from '#system';

/** Records of one size, named by numbers from 1 up, and made of unsigned 32-bit words. */
export interface DriverTable {
  /** How many records are allocated. */
  readonly count: number;
  /** The memory that the table holds. */
  readonly sizeBytes: number;
  /** Allocates the lowest free record, which holds leftovers. Returns 0 when there is no memory. */
  tryAllocate(): number;
  free(id: number): void;
  has(id: number): boolean;
  get(id: number, word: number): number;
  set(id: number, word: number, value: number): void;
  /** During recovery: allocates this very record, as the last process left it. False if there is none, or it is taken. */
  adopt(id: number): boolean;
  /** Undoes `adopt`, leaving the record as it is. */
  disown(id: number): void;
  /** Gives the memory of freed records back to the system now. */
  trim(): void;
}

/**
 * Hands out 4 KiB pages outside the JavaScript heap, named by numbers from 1 up. Pages with neighbouring numbers need
 * not be neighbours in memory. A fresh page holds leftovers; a freed one goes back to the operating system.
 */
export class PageAllocator {
  /** The size that the pool's owner aims to stay within, for drivers that size themselves. It is not enforced here. */
  budgetPages = Infinity;

  private records = new RecordTable(PAGE_SIZE);
  private memory: SharedMemory | undefined;
  private readonly tables = new Map<string, RecordTable>();

  /** @param maxPages `allocate` fails while this many pages are out */
  constructor(private readonly maxPages = Infinity) {}

  /** How many pages are allocated. */
  get pageCount(): number {
    return this.records.count;
  }

  /** The memory that the allocator holds besides the pages that are out. */
  get metadataBytes(): number {
    return this.records.sizeBytes - this.records.count * PAGE_SIZE;
  }

  /** Returns a page's number, or `undefined` when there is no page to be had. */
  allocate(): number | undefined {
    return (this.records.count < this.maxPages && this.records.tryAllocate()) || undefined;
  }

  /** During recovery: allocates this very page, as the last process left it. False if there is none, or it is taken. */
  adopt(page: number): boolean {
    return this.records.adopt(page);
  }

  /** Undoes `adopt`. Unlike `free` it leaves the page as it is, since it may turn out to be someone else's. */
  disown(page: number): void {
    this.records.disown(page);
  }

  /**
   * A table that outlasts the process whenever the pages do. It belongs to the pool that was made or recovered under
   * `poolName`. `name` takes letters and digits, and `recordBytes` is a power of two from 4 to 4096.
   */
  table(poolName: string, name: string, recordBytes: number): DriverTable {
    if (!/^[a-z0-9]{1,32}$/i.test(name))
      throw new RangeError(`A table's name takes 1 to 32 letters and digits, not "${name}"`);
    // A plugin that cannot recover may make several pools under one name, and they must not share a table.
    if (!this.memory || this.tables.has(`${poolName}.${name}`)) return new RecordTable(recordBytes);
    const table = new RecordTable(recordBytes, this.memory.table(`${poolName}.${name}`));
    this.tables.set(`${poolName}.${name}`, table);
    return table;
  }

  /** @internal Moves an allocator that has not been used yet into shared memory, where it finds what was left. */
  share(memory: SharedMemory): void {
    this.memory = memory;
    this.records = new RecordTable(PAGE_SIZE, memory.table('pages'));
  }

  /** @internal Ends recovery: the pages and records that nobody has adopted go back to the system. */
  dropLeftovers(): void {
    for (const table of [this.records, ...this.tables.values()]) table.dropLeftovers();
  }

  /** @internal Deletes the tables of a pool that is gone. */
  dropTables(poolName: string): void {
    for (const name of this.memory?.names().filter((other) => other.startsWith(`${poolName}.`)) ?? []) {
      this.memory?.remove(name);
      this.tables.delete(name);
    }
  }

  /** Throws if the page is not allocated. */
  free(page: number): void {
    this.records.free(page);
  }

  isAllocated(page: number): boolean {
    return this.records.has(page);
  }

  /** Whether `next` follows `page` in memory, so that one `view` or `write` may run from the one into the other. */
  adjoins(page: number, next: number): boolean {
    return next === page + 1 && this.records.byteIndex(next) !== 0;
  }

  /** A new view of `length` bytes, from `offset` in the page. */
  view(page: number, offset = 0, length = PAGE_SIZE - offset): Uint8Array {
    return this.records.view(page, offset, length);
  }

  /** Copies `data` into the page, at `offset`. */
  write(page: number, offset: number, data: Uint8Array): void {
    this.records.write(page, offset, data);
  }

  /** Reads the unsigned 32-bit word at `offset`, a multiple of 4. */
  readWord(page: number, offset: number): number {
    return this.records.get(page, offset >>> 2);
  }

  writeWord(page: number, offset: number, value: number): void {
    this.records.set(page, offset >>> 2, value);
  }

  /** Up to 2 MiB of freed pages are kept for quick reuse; this gives those back too. */
  trim(): void {
    this.records.trim();
  }
}
