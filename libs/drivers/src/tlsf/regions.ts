// region record   | page | page | ... | 0 |       a short region's record ends in zeros
// address         region * span + position, in words; the span is a power of two that holds the longest region
//
// To its user a region is one run of addresses; its pages may lie anywhere. The records outlast the process, and one
// does not change while its region holds an object.
import { PAGE_SIZE, type DriverTable, type PageAllocator } from '#zpool';
import { PAGE_WORDS, WORD_BYTES, type WordMemory } from '../parts/free-lists.js';
import { adoptPages, disownPages, forEachRecord, openTable } from '../parts/records.js';
import { makeResident } from '../parts/reserve.js';
import { StraddlingObjects } from '../parts/straddling.js';

/** As many page numbers as the largest record holds. */
export const MAX_REGION_PAGES = PAGE_WORDS;

const offsetOf = (address: number): number => (address & (PAGE_WORDS - 1)) * WORD_BYTES;

/** The chunk source of a TLSF heap. Regions are numbered from 1 up, lowest free number first. */
export class Regions implements WordMemory {
  pageCount = 0;

  private readonly records: DriverTable;
  private readonly straddling: StraddlingObjects;
  private readonly spanPages: number;
  private readonly spanWords: number;

  constructor(
    poolName: string,
    private readonly pages: PageAllocator,
    longestPages: number,
  ) {
    this.spanPages = 2 ** Math.ceil(Math.log2(longestPages));
    this.spanWords = this.spanPages * PAGE_WORDS;
    this.records = openTable(pages, poolName, 'regions', this.spanPages * WORD_BYTES);
    this.straddling = new StraddlingObjects(pages);
  }

  get count(): number {
    return this.records.count;
  }

  get metadataBytes(): number {
    return this.records.sizeBytes;
  }

  /** Returns a region of `mostPages`, or fewer if pages run out. With fewer than `leastPages` to be had, returns 0. */
  add(leastPages: number, mostPages: number): number {
    const region = this.records.tryAllocate();
    if (region === 0) return 0;
    let taken = 0;
    for (let index = 0; index < this.spanPages; index++) {
      const page = index === taken && index < mostPages ? this.pages.allocate() : undefined;
      this.records.set(region, index, page ?? 0);
      if (page !== undefined) taken++;
    }
    this.pageCount += taken;
    if (taken >= leastPages) return region;
    this.remove(region);
    return 0;
  }

  remove(region: number): void {
    this.forEachPage(region, (page) => {
      this.pages.free(page);
      this.pageCount--;
    });
    this.records.free(region);
  }

  /** During recovery: takes a region as an earlier process left it, with all its pages or not at all. */
  adopt(region: number): boolean {
    if (!this.records.adopt(region)) return false;
    const pageCount = this.pagesIn(region);
    if (!adoptPages(this.pages, this.records, region, pageCount)) {
      this.records.disown(region);
      return false;
    }
    this.pageCount += pageCount;
    return true;
  }

  /** Undoes `adopt`. */
  disown(region: number): void {
    const pageCount = this.pagesIn(region);
    disownPages(this.pages, this.records, region, pageCount);
    this.pageCount -= pageCount;
    this.records.disown(region);
  }

  has(region: number): boolean {
    return this.records.has(region);
  }

  makeResident(region: number): void {
    this.forEachPage(region, (page) => makeResident(this.pages, page));
  }

  forEach(visit: (region: number) => void): void {
    forEachRecord(this.records, visit);
  }

  destroy(): void {
    this.forEach((region) => this.remove(region));
    this.records.trim();
    this.pages.trim();
  }

  pagesIn(region: number): number {
    let count = this.spanPages;
    while (count > 0 && this.records.get(region, count - 1) === 0) count--;
    return count;
  }

  startOf(region: number): number {
    return region * this.spanWords;
  }

  regionOf(address: number): number {
    return Math.floor(address / this.spanWords);
  }

  contains(address: number): boolean {
    return Number.isInteger(address) && this.records.has(this.regionOf(address)) && this.pageOf(address) !== 0;
  }

  get(address: number): number {
    return this.pages.readWord(this.pageOf(address), offsetOf(address));
  }

  set(address: number, value: number): void {
    this.pages.writeWord(this.pageOf(address), offsetOf(address), value);
  }

  /** Up to a page of bytes, valid until the next read. */
  read(address: number, length: number): Uint8Array {
    const offset = offsetOf(address);
    if (offset + length <= PAGE_SIZE) return this.pages.view(this.pageOf(address), offset, length);
    return this.straddling.read(this.pageOf(address), this.pageOf(address + PAGE_WORDS), offset, length);
  }

  write(address: number, data: Uint8Array): void {
    const offset = offsetOf(address);
    if (offset + data.length <= PAGE_SIZE) this.pages.write(this.pageOf(address), offset, data);
    else this.straddling.write(this.pageOf(address), this.pageOf(address + PAGE_WORDS), offset, data);
  }

  private pageOf(address: number): number {
    return this.records.get(this.regionOf(address), (address & (this.spanWords - 1)) >>> 10);
  }

  private forEachPage(region: number, visit: (page: number) => void): void {
    for (let index = this.pagesIn(region) - 1; index >= 0; index--) visit(this.records.get(region, index));
  }
}
