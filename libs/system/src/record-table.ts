// arena 0                                  arena 1
// | page 0        | page 1        | ... |  | ...
// | -  r1  r2  r3 | r4 r5  r6  r7 |
//
// A record's id is its position. The lowest free id is always handed out next, which keeps records dense and lets
// whole pages fall empty. Id 0 is never handed out, so it can mean "none". A page here is one of the kernel's,
// which may be larger than 4 KiB.
//
// In shared memory only the records outlast the process, and not which ones are in use. Their owner works that out, and
// calls `adopt` for each and then `dropLeftovers`, before it allocates any.
import { ARENA_SHIFT, KERNEL_PAGE_BYTES, privateMemory, type Arena } from './arena.js';
import { Bitmap } from './bitmap.js';
import { PAGE_SIZE } from './page-size.js';
import { grown } from './typed-arrays.js';

const PAGES_PER_ARENA = 2 ** ARENA_SHIFT / KERNEL_PAGE_BYTES;
/** Emptied pages wait for reuse until there are this many, since releasing and faulting in cost microseconds. */
const MAX_EMPTIED_PAGES = (2 * 2 ** 20) / KERNEL_PAGE_BYTES;
/** Then this many of the oldest go. All of them at once would hold up a request for a millisecond. */
const RELEASE_STEP_PAGES = MAX_EMPTIED_PAGES / 32;
const MAX_ID = 2 ** 31 - 1;
const NO_WORDS = new Uint32Array(0);

/** Records of one size outside the JavaScript heap. It grows without copying and gives empty pages back. */
export class RecordTable {
  /** How many records are allocated. */
  count = 0;

  private readonly arenas: (Arena | undefined)[] = [];
  /** Nearly every table fits in its first arena, and this saves each access two loads. */
  private firstWords: Uint32Array = NO_WORDS;
  private readonly arenaRecordCounts: number[] = [];
  private readonly allocated = new Bitmap();
  private readonly resident = new Bitmap();
  private residentPages = 0;
  private pageRecordCounts = new Uint16Array(0);
  private readonly emptiedPages: number[] = [];

  private readonly byteShift: number;
  private readonly wordShift: number;
  private readonly pageShift: number;
  private readonly arenaShift: number;
  private readonly arenaMask: number;

  /** @param recordBytes a power of two from 4 to 4096 */
  constructor(
    recordBytes: number,
    private readonly memory = privateMemory,
  ) {
    this.byteShift = 31 - Math.clz32(recordBytes);
    if (recordBytes !== 2 ** this.byteShift || recordBytes < 4 || recordBytes > PAGE_SIZE) {
      throw new RangeError(`A record takes a power of two from 4 to ${PAGE_SIZE} bytes, not ${recordBytes}`);
    }
    this.wordShift = this.byteShift - 2;
    this.pageShift = 31 - Math.clz32(KERNEL_PAGE_BYTES) - this.byteShift;
    this.arenaShift = ARENA_SHIFT - this.byteShift;
    this.arenaMask = (1 << this.arenaShift) - 1;
    this.allocated.add(0);
    for (const page of memory.leftPages()) this.makeResident(page, false);
  }

  /** The memory that the table holds: its resident pages and its own bookkeeping. */
  get sizeBytes(): number {
    return this.residentPages * KERNEL_PAGE_BYTES + this.bookkeepingBytes;
  }

  get bookkeepingBytes(): number {
    return this.allocated.sizeBytes + this.resident.sizeBytes + this.pageRecordCounts.byteLength;
  }

  /** Returns the lowest free id. The record's bytes are whatever was left there. */
  allocate(): number {
    const id = this.allocated.firstGap();
    if (id > MAX_ID) throw new RangeError('The record table is full');
    const page = id >>> this.pageShift;
    if (!this.resident.has(page)) this.makeResident(page, true);
    this.take(id);
    return id;
  }

  /** Whether the record lies in memory that the table holds, so that it can be read although it is not allocated. */
  isReadable(id: number): boolean {
    return id > 0 && id <= MAX_ID && id >>> 0 === id && this.resident.has(id >>> this.pageShift);
  }

  /** Allocates this very record, as an earlier process left it. False if there is none, or it is allocated already. */
  adopt(id: number): boolean {
    if (!this.isReadable(id) || this.allocated.has(id)) return false;
    this.take(id);
    return true;
  }

  /** Undoes `adopt`. Unlike `free` it never gives the page back, so the record's true owner can still adopt it. */
  disown(id: number): void {
    if (!this.has(id)) throw new Error(`Record ${id} is not allocated`);
    this.allocated.delete(id);
    this.pageRecordCounts[id >>> this.pageShift]--;
    this.arenaRecordCounts[id >>> this.arenaShift]--;
    this.count--;
  }

  /** Visits every record that can be read, in use or not. */
  forEachReadable(visit: (id: number) => void): void {
    for (let page = 0; page < this.pageRecordCounts.length; page++) {
      if (!this.resident.has(page)) continue;
      const end = (page + 1) * 2 ** this.pageShift;
      for (let id = Math.max(1, page * 2 ** this.pageShift); id < end; id++) visit(id);
    }
  }

  /** Gives back the pages in which no record was adopted. */
  dropLeftovers(): void {
    this.pageRecordCounts.forEach(
      (count, page) => count === 0 && this.resident.has(page) && this.emptiedPages.push(page),
    );
    this.trim();
  }

  /** Like `allocate`, but it returns 0 when the table is full or the system has no memory for the record. */
  tryAllocate(): number {
    try {
      return this.allocate();
    } catch (error) {
      if (error instanceof RangeError) return 0;
      throw error;
    }
  }

  /** Like `allocate`, with every word set to zero. */
  allocateZeroed(): number {
    const id = this.allocate();
    const words = this.words(id);
    for (let index = this.wordIndex(id), end = index + (1 << this.wordShift); index < end; index++) words[index] = 0;
    return id;
  }

  free(id: number): void {
    if (!this.has(id)) throw new Error(`Record ${id} is not allocated`);
    this.allocated.delete(id);
    this.arenaRecordCounts[id >>> this.arenaShift]--;
    this.count--;
    const page = id >>> this.pageShift;
    if (--this.pageRecordCounts[page] > 0) return;
    if (this.emptiedPages.push(page) >= MAX_EMPTIED_PAGES) this.releaseEmptied(RELEASE_STEP_PAGES);
  }

  has(id: number): boolean {
    return id > 0 && id >>> 0 === id && this.allocated.has(id);
  }

  /** Reads one unsigned 32-bit word of a record. */
  get(id: number, word: number): number {
    return this.words(id)[this.wordIndex(id) + word];
  }

  set(id: number, word: number, value: number): void {
    this.words(id)[this.wordIndex(id) + word] = value;
  }

  write(id: number, offset: number, data: Uint8Array): void {
    this.arenaOf(id).bytes.set(data, this.byteIndex(id) + offset);
  }

  /** The array in which the record lies, from `wordIndex(id)` on. */
  words(id: number): Uint32Array {
    return id <= this.arenaMask ? this.firstWords : this.arenaOf(id).words;
  }

  wordIndex(id: number): number {
    return (id & this.arenaMask) << this.wordShift;
  }

  byteIndex(id: number): number {
    return (id & this.arenaMask) << this.byteShift;
  }

  view(id: number, offset: number, length: number): Uint8Array {
    const arena = this.arenaOf(id);
    return new Uint8Array(arena.buffer, arena.start + this.byteIndex(id) + offset, length);
  }

  /** Gives every empty page back to the system now. */
  trim(): void {
    if (this.emptiedPages.length > 0) this.releaseEmptied(this.emptiedPages.length);
  }

  private take(id: number): void {
    this.allocated.add(id);
    this.pageRecordCounts[id >>> this.pageShift]++;
    this.arenaRecordCounts[id >>> this.arenaShift]++;
    this.count++;
  }

  private releaseEmptied(count: number): void {
    const pages = Uint32Array.from(new Set(this.emptiedPages.splice(0, count)))
      .filter((page) => this.pageRecordCounts[page] === 0 && this.resident.has(page))
      .sort();
    for (let first = 0, end = 1; first < pages.length; first = end++) {
      while (pages[end] === pages[end - 1] + 1 && pages[end] % PAGES_PER_ARENA !== 0) end++;
      this.release(pages[first], end - first);
    }
  }

  private arenaOf(id: number): Arena {
    return this.arenas[id >>> this.arenaShift] as Arena;
  }

  private makeResident(page: number, isNew: boolean): void {
    const arenaIndex = Math.floor(page / PAGES_PER_ARENA);
    const arena = (this.arenas[arenaIndex] ??= this.memory.arena(arenaIndex));
    if (isNew) arena.reserve?.((page % PAGES_PER_ARENA) * KERNEL_PAGE_BYTES);
    this.firstWords = this.arenas[0]?.words ?? NO_WORDS;
    this.arenaRecordCounts[arenaIndex] ??= 0;
    this.pageRecordCounts = grown(this.pageRecordCounts, page + 1);
    this.resident.add(page);
    this.residentPages++;
  }

  private release(firstPage: number, pageCount: number): void {
    const arenaIndex = Math.floor(firstPage / PAGES_PER_ARENA);
    const offset = (firstPage % PAGES_PER_ARENA) * KERNEL_PAGE_BYTES;
    if (this.arenas[arenaIndex]?.release(offset, pageCount * KERNEL_PAGE_BYTES)) {
      this.forget(firstPage, pageCount);
    } else if (this.arenas[arenaIndex] && this.arenaRecordCounts[arenaIndex] === 0) {
      // Without madvise, memory goes back a whole arena at a time, through the garbage collector.
      this.arenas[arenaIndex] = undefined;
      if (arenaIndex === 0) this.firstWords = NO_WORDS;
      this.forget(arenaIndex * PAGES_PER_ARENA, PAGES_PER_ARENA);
    }
  }

  private forget(firstPage: number, pageCount: number): void {
    for (let page = firstPage; page < firstPage + pageCount; page++) {
      if (!this.resident.has(page)) continue;
      this.resident.delete(page);
      this.residentPages--;
    }
  }
}
