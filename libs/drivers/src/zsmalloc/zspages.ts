// zspage record   | class 8, used slots 9, first free slot 9 | chain id |
// chain record    | page | page | ... |     in the table of the smallest power of two that holds it
//
// pages           | slot 0 | slot 1 | sl|    |ot 2 | slot 3 | ...
// slot            | tag | link | payload |
//
// A tag is the handle of the slot's object, or FREE plus the next free slot. The link words of slots 0 and 1 name the
// zspage's neighbours in its fullness group, which halves the record; both always lie in the first page. Slots are
// multiples of 16 bytes, so no header crosses a page edge.
//
// The records outlast the process. While an object lies in a slot, the class, the chain and that tag do not change.
import { PAGE_SIZE, type DriverTable, type PageAllocator } from '#zpool';
import { assertFits, invariant } from '../parts/guards.js';
import { adoptPages, disownPages, forEachRecord, openTable } from '../parts/records.js';
import { StraddlingObjects } from '../parts/straddling.js';
import { FULL, HEADER_BYTES, type SizeClass } from './size-classes.js';

const STATE = 0;
const CHAIN = 1;
const USED_SHIFT = 8;
const FIRST_FREE_SHIFT = 17;
const COUNT_MASK = 0x1ff;
const FREE = 1 << 31;
const PREVIOUS = 0;
const NEXT = 1;

const chainOrderOf = (sizeClass: SizeClass): number => 32 - Math.clz32(sizeClass.pagesPerZspage - 1);

/** The zspages of a pool, named by numbers from 1 up: chains of pages cut into equal slots, grouped by fullness. */
export class Zspages {
  private readonly records: DriverTable;
  private readonly chainTables: readonly DriverTable[];
  private readonly straddling: StraddlingObjects;

  constructor(
    poolName: string,
    private readonly pages: PageAllocator,
    private readonly classes: readonly SizeClass[],
  ) {
    this.records = openTable(pages, poolName, 'zspages', 8);
    this.chainTables = Array.from({ length: Math.max(...classes.map(chainOrderOf)) + 1 }, (_, order) =>
      openTable(pages, poolName, `chains${2 ** order}`, 4 * 2 ** order),
    );
    this.straddling = new StraddlingObjects(pages);
  }

  get metadataBytes(): number {
    return this.chainTables.reduce((sum, table) => sum + table.sizeBytes, this.records.sizeBytes);
  }

  /** Returns an empty zspage, or 0, with nothing taken, when memory runs out. */
  create(sizeClass: SizeClass): number {
    const zspage = this.records.tryAllocate();
    if (zspage === 0) return 0;
    const chain = this.allocateChain(sizeClass);
    if (chain === 0) {
      this.records.free(zspage);
      return 0;
    }
    this.records.set(zspage, CHAIN, chain);
    this.setState(zspage, sizeClass, 0, 0);
    for (let slot = 0; slot < sizeClass.objectsPerZspage; slot++)
      this.setTag(zspage, sizeClass, slot, FREE | (slot + 1));
    return zspage;
  }

  /** Returns the pages of a zspage that is on no list. */
  release(zspage: number, sizeClass: SizeClass): void {
    this.freeChain(sizeClass, this.records.get(zspage, CHAIN), sizeClass.pagesPerZspage);
    this.records.free(zspage);
  }

  /** During recovery: takes a zspage of this class, with all its pages or not at all. It is on no list yet. */
  adopt(zspage: number, sizeClass: SizeClass): boolean {
    if (!this.records.adopt(zspage)) return false;
    if (this.classOf(zspage) === sizeClass && this.adoptChain(sizeClass, this.records.get(zspage, CHAIN))) return true;
    this.records.disown(zspage);
    return false;
  }

  /** Undoes `adopt`. */
  disown(zspage: number, sizeClass: SizeClass): void {
    const chain = this.records.get(zspage, CHAIN);
    disownPages(this.pages, this.chainsOf(sizeClass), chain, sizeClass.pagesPerZspage);
    this.chainsOf(sizeClass).disown(chain);
    this.records.disown(zspage);
  }

  /** During recovery: sets how many of the zspage's slots have been adopted. */
  countAdopted(zspage: number, sizeClass: SizeClass, used: number): void {
    this.setState(zspage, sizeClass, used, sizeClass.objectsPerZspage);
  }

  /** Ends recovery: lists the free slots of every zspage, and puts it in its fullness group. */
  relist(isUsed: (zspage: number, sizeClass: SizeClass, slot: number) => boolean): void {
    forEachRecord(this.records, (zspage) => {
      const sizeClass = this.classOf(zspage);
      const used = this.usedSlots(zspage);
      let firstFree = sizeClass.objectsPerZspage;
      for (let slot = firstFree - 1, free = firstFree - used; free > 0; slot--) {
        if (isUsed(zspage, sizeClass, slot)) continue;
        this.setTag(zspage, sizeClass, slot, FREE | firstFree);
        firstFree = slot;
        free--;
      }
      this.setState(zspage, sizeClass, used, firstFree);
      this.regroup(zspage, sizeClass, 0, sizeClass.groupOf(used));
    });
  }

  has(zspage: number): boolean {
    return this.records.has(zspage);
  }

  classOf(zspage: number): SizeClass {
    return this.classes[this.records.get(zspage, STATE) & 0xff];
  }

  usedSlots(zspage: number): number {
    return (this.records.get(zspage, STATE) >>> USED_SHIFT) & COUNT_MASK;
  }

  /** Gives the most recently freed slot to `handle`, and returns it. */
  takeSlot(zspage: number, sizeClass: SizeClass, handle: number): number {
    const used = this.usedSlots(zspage);
    const slot = this.firstFreeSlot(zspage);
    this.setState(zspage, sizeClass, used + 1, this.tag(zspage, sizeClass, slot) & COUNT_MASK);
    this.setTag(zspage, sizeClass, slot, handle);
    this.regroup(zspage, sizeClass, sizeClass.groupOf(used), sizeClass.groupOf(used + 1));
    return slot;
  }

  /** Returns how many slots are still used. */
  freeSlot(zspage: number, sizeClass: SizeClass, slot: number): number {
    const used = this.usedSlots(zspage);
    this.setTag(zspage, sizeClass, slot, FREE | this.firstFreeSlot(zspage));
    this.setState(zspage, sizeClass, used - 1, slot);
    this.regroup(zspage, sizeClass, sizeClass.groupOf(used), sizeClass.groupOf(used - 1));
    return used - 1;
  }

  /** Takes a zspage off its list, so that nothing more is put into it. */
  isolate(zspage: number, sizeClass: SizeClass): void {
    this.regroup(zspage, sizeClass, sizeClass.groupOf(this.usedSlots(zspage)), 0);
  }

  /** The handle of the slot's object; negative if the slot is free. */
  tag(zspage: number, sizeClass: SizeClass, slot: number): number {
    const position = slot * sizeClass.size;
    return this.pages.readWord(this.pageAt(zspage, sizeClass, position), position % PAGE_SIZE) | 0;
  }

  read(zspage: number, sizeClass: SizeClass, slot: number): Uint8Array {
    const position = slot * sizeClass.size + HEADER_BYTES;
    const page = this.pageAt(zspage, sizeClass, position);
    const offset = position % PAGE_SIZE;
    const length = sizeClass.size - HEADER_BYTES;
    if (offset + length <= PAGE_SIZE) return this.pages.view(page, offset, length);
    return this.straddling.read(page, this.pageAt(zspage, sizeClass, position + PAGE_SIZE), offset, length);
  }

  write(zspage: number, sizeClass: SizeClass, slot: number, data: Uint8Array): void {
    assertFits(data, sizeClass.size - HEADER_BYTES);
    const position = slot * sizeClass.size + HEADER_BYTES;
    const page = this.pageAt(zspage, sizeClass, position);
    const offset = position % PAGE_SIZE;
    if (offset + data.length <= PAGE_SIZE) this.pages.write(page, offset, data);
    else this.straddling.write(page, this.pageAt(zspage, sizeClass, position + PAGE_SIZE), offset, data);
  }

  trim(): void {
    for (const table of [this.records, ...this.chainTables]) table.trim();
  }

  /** Checks every zspage against its class, and passes on each page that it finds. */
  check(visitPage: (page: number) => void): void {
    const tallies = this.classes.map(() => ({ used: 0, groupSizes: new Array<number>(FULL + 1).fill(0) }));
    forEachRecord(this.records, (zspage) => {
      const sizeClass = this.classOf(zspage);
      for (let index = 0; index < sizeClass.pagesPerZspage; index++) {
        visitPage(this.pageAt(zspage, sizeClass, index * PAGE_SIZE));
      }
      this.checkSlots(zspage, sizeClass);
      tallies[sizeClass.index].used += this.usedSlots(zspage);
      tallies[sizeClass.index].groupSizes[sizeClass.groupOf(this.usedSlots(zspage))]++;
    });
    for (const sizeClass of new Set(this.classes)) {
      if (sizeClass.isHuge) continue;
      const { used, groupSizes } = tallies[sizeClass.index];
      invariant(used === sizeClass.objectsUsed, 'a class miscounts its objects');
      invariant(groupSizes.reduce((a, b) => a + b) === sizeClass.zspageCount, 'a class miscounts its zspages');
      for (let group = 1; group < FULL; group++) this.checkGroup(sizeClass, group, groupSizes[group]);
    }
  }

  private checkSlots(zspage: number, sizeClass: SizeClass): void {
    invariant(this.usedSlots(zspage) > 0, 'an empty zspage was kept');
    let slot = this.firstFreeSlot(zspage);
    for (let free = sizeClass.objectsPerZspage - this.usedSlots(zspage); free > 0; free--) {
      invariant(slot < sizeClass.objectsPerZspage, 'a list of free slots is too short');
      const tag = this.tag(zspage, sizeClass, slot);
      invariant(tag < 0, 'a used slot is listed as free');
      slot = tag & COUNT_MASK;
    }
    invariant(slot === sizeClass.objectsPerZspage, 'a list of free slots is too long');
  }

  private checkGroup(sizeClass: SizeClass, group: number, expectedSize: number): void {
    let size = 0;
    for (let previous = 0, zspage = sizeClass.groupHeads[group]; zspage !== 0; size++) {
      invariant(this.records.has(zspage) && this.classOf(zspage) === sizeClass, 'a list holds a stranger');
      invariant(sizeClass.groupOf(this.usedSlots(zspage)) === group, 'a zspage is in the wrong fullness group');
      invariant(this.link(zspage, sizeClass, PREVIOUS) === previous, 'a fullness list is broken');
      previous = zspage;
      zspage = this.link(zspage, sizeClass, NEXT);
    }
    invariant(size === expectedSize && size === sizeClass.groupSizes[group], 'a fullness group is miscounted');
  }

  private regroup(zspage: number, sizeClass: SizeClass, from: number, to: number): void {
    if (from === to) return;
    if (from !== 0 && from !== FULL) {
      const previous = this.link(zspage, sizeClass, PREVIOUS);
      const next = this.link(zspage, sizeClass, NEXT);
      if (previous === 0) sizeClass.groupHeads[from] = next;
      else this.setLink(previous, sizeClass, NEXT, next);
      if (next !== 0) this.setLink(next, sizeClass, PREVIOUS, previous);
      sizeClass.groupSizes[from]--;
    }
    if (to !== 0 && to !== FULL) {
      const next = sizeClass.groupHeads[to];
      this.setLink(zspage, sizeClass, PREVIOUS, 0);
      this.setLink(zspage, sizeClass, NEXT, next);
      if (next !== 0) this.setLink(next, sizeClass, PREVIOUS, zspage);
      sizeClass.groupHeads[to] = zspage;
      sizeClass.groupSizes[to]++;
    }
  }

  private link(zspage: number, sizeClass: SizeClass, slot: number): number {
    return this.pages.readWord(this.pageAt(zspage, sizeClass, 0), slot * sizeClass.size + 4);
  }

  private setLink(zspage: number, sizeClass: SizeClass, slot: number, neighbour: number): void {
    this.pages.writeWord(this.pageAt(zspage, sizeClass, 0), slot * sizeClass.size + 4, neighbour);
  }

  private setTag(zspage: number, sizeClass: SizeClass, slot: number, tag: number): void {
    const position = slot * sizeClass.size;
    this.pages.writeWord(this.pageAt(zspage, sizeClass, position), position % PAGE_SIZE, tag);
  }

  private firstFreeSlot(zspage: number): number {
    return this.records.get(zspage, STATE) >>> FIRST_FREE_SHIFT;
  }

  private setState(zspage: number, sizeClass: SizeClass, used: number, firstFreeSlot: number): void {
    this.records.set(zspage, STATE, sizeClass.index | (used << USED_SHIFT) | (firstFreeSlot << FIRST_FREE_SHIFT));
  }

  /** The page that holds the zspage's byte at `position`. */
  private pageAt(zspage: number, sizeClass: SizeClass, position: number): number {
    return this.chainsOf(sizeClass).get(this.records.get(zspage, CHAIN), position >>> 12);
  }

  private chainsOf(sizeClass: SizeClass): DriverTable {
    return this.chainTables[chainOrderOf(sizeClass)];
  }

  private allocateChain(sizeClass: SizeClass): number {
    const chains = this.chainsOf(sizeClass);
    const chain = chains.tryAllocate();
    for (let index = 0; chain !== 0 && index < sizeClass.pagesPerZspage; index++) {
      const page = this.pages.allocate();
      if (page === undefined) {
        this.freeChain(sizeClass, chain, index);
        return 0;
      }
      chains.set(chain, index, page);
    }
    return chain;
  }

  private adoptChain(sizeClass: SizeClass, chain: number): boolean {
    const chains = this.chainsOf(sizeClass);
    if (!chains.adopt(chain)) return false;
    if (adoptPages(this.pages, chains, chain, sizeClass.pagesPerZspage)) return true;
    chains.disown(chain);
    return false;
  }

  private freeChain(sizeClass: SizeClass, chain: number, pageCount: number): void {
    const chains = this.chainsOf(sizeClass);
    for (let index = 0; index < pageCount; index++) this.pages.free(chains.get(chain, index));
    chains.free(chain);
  }
}
