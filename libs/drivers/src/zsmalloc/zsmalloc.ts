// handle     an index into the table of locations, so that objects can move
// location   | zspage 26 | slot modulo 63 |     or, for a huge object,     | page 26 | 63 |
//
// Six bits for the slot leave enough for 256 GiB in a 32-bit location. Only zspages of small objects have more than 63
// slots; there the tags of up to five candidates tell which one is meant.
//
// The locations outlast the process. An object moves by one write to its location, once its new slot has tag and payload.
import { Bitmap } from '#system';
import { PAGE_SIZE, type BrandedHandle, type DriverTable, type MallocError, type PageAllocator } from '#zpool';
import { assertFits, invariant, notLive, sizeError } from '../parts/guards.js';
import { readOptions } from '../parts/options.js';
import { poolDriver, type DriverWith, type Pool, type Rebuilding } from '../parts/pool-driver.js';
import { forEachRecord, openTable } from '../parts/records.js';
import { classIndexOf, createSizeClasses, type SizeClass } from './size-classes.js';
import { Zspages } from './zspages.js';

export type ZsmallocHandle = BrandedHandle<'zsmalloc'>;

const DEFAULT_CHAIN_LENGTH = 8;
const SLOT_BITS = 6;
const SLOT_MASK = 63;
const SLOT_MODULUS = 63;
const HUGE = 63;
/** A zspage has at least one page, and zspages are numbered without gaps, so this bounds their numbers too. */
const MAX_PAGES = 2 ** (32 - SLOT_BITS) - 1;

const locationOf = (zspage: number, slot: number): number => (zspage << SLOT_BITS) | (slot % SLOT_MODULUS);

class ZsmallocPool implements Pool<ZsmallocHandle> {
  totalPages = 0;

  private readonly locations: DriverTable;
  private readonly classes: readonly SizeClass[];
  /** Largest first, without aliases. */
  private readonly distinctClasses: readonly SizeClass[];
  private readonly hugeClass: SizeClass;
  private readonly zspages: Zspages;

  constructor(
    name: string,
    private readonly pages: PageAllocator,
    chainLength: number,
  ) {
    this.locations = openTable(pages, name, 'locations', 4);
    this.classes = createSizeClasses(chainLength);
    this.distinctClasses = [...new Set(this.classes)].reverse();
    this.hugeClass = this.distinctClasses[0];
    this.zspages = new Zspages(name, pages, this.classes);
  }

  get metadataBytes(): number {
    return this.locations.sizeBytes + this.zspages.metadataBytes;
  }

  get freeablePages(): number {
    return this.distinctClasses.reduce((sum, sizeClass) => sum + sizeClass.freeablePages, 0);
  }

  malloc(size: number): ZsmallocHandle | MallocError {
    const error = sizeError(size, PAGE_SIZE);
    if (error) return error;
    const handle = this.locations.tryAllocate();
    if (handle === 0) return 'ENOMEM';

    const sizeClass = this.classes[classIndexOf(size)];
    const home = sizeClass.fullestZspage() || this.grow(sizeClass);
    if (home === 0) {
      this.locations.free(handle);
      return 'ENOMEM';
    }
    if (sizeClass.isHuge) this.locations.set(handle, 0, (home << SLOT_BITS) | HUGE);
    else this.locations.set(handle, 0, locationOf(home, this.zspages.takeSlot(home, sizeClass, handle)));
    sizeClass.objectsUsed++;
    return handle as ZsmallocHandle;
  }

  free(handle: number): void {
    const location = this.locate(handle);
    const home = location >>> SLOT_BITS;
    const sizeClass = this.classAt(location);
    // A huge object has no tag. With its location left, a damaged handle could be recovered with another's page.
    if (sizeClass.isHuge) this.locations.set(handle, 0, 0);
    if (sizeClass.isHuge || this.zspages.freeSlot(home, sizeClass, this.slotOf(handle, location, sizeClass)) === 0) {
      this.shrink(home, sizeClass);
    }
    sizeClass.objectsUsed--;
    this.locations.free(handle);
  }

  read(handle: number): Uint8Array {
    const location = this.locate(handle);
    const sizeClass = this.classAt(location);
    if (sizeClass.isHuge) return this.pages.view(location >>> SLOT_BITS);
    return this.zspages.read(location >>> SLOT_BITS, sizeClass, this.slotOf(handle, location, sizeClass));
  }

  write(handle: number, data: Uint8Array): void {
    const location = this.locate(handle);
    const sizeClass = this.classAt(location);
    if (sizeClass.isHuge) {
      assertFits(data, PAGE_SIZE);
      this.pages.write(location >>> SLOT_BITS, 0, data);
    } else {
      this.zspages.write(location >>> SLOT_BITS, sizeClass, this.slotOf(handle, location, sizeClass), data);
    }
  }

  footprint(size: number): number {
    return this.classes[classIndexOf(size)].size;
  }

  compact(maxPages: number): number {
    const pagesBefore = this.totalPages;
    for (const sizeClass of this.distinctClasses) {
      while (sizeClass.freeablePages > 0) {
        if (pagesBefore - this.totalPages >= maxPages) return pagesBefore - this.totalPages;
        this.evacuate(sizeClass.emptiestZspage(), sizeClass);
      }
    }
    this.trimTables();
    return pagesBefore - this.totalPages;
  }

  stats(): Record<string, unknown> {
    const inUse = this.distinctClasses.filter((sizeClass) => sizeClass.zspageCount > 0);
    return { classes: inUse.reverse().map((sizeClass) => sizeClass.report()) };
  }

  check(): void {
    const seen = new Bitmap();
    let pageCount = 0;
    const visitPage = (page: number): void => {
      invariant(this.pages.isAllocated(page) && !seen.has(page), 'a page is not allocated, or is used twice');
      seen.add(page);
      pageCount++;
    };
    this.zspages.check(visitPage);
    forEachRecord(this.locations, (handle) => {
      const location = this.locate(handle);
      const sizeClass = this.classAt(location);
      if (sizeClass.isHuge) return visitPage(location >>> SLOT_BITS);
      const tag = this.zspages.tag(location >>> SLOT_BITS, sizeClass, this.slotOf(handle, location, sizeClass));
      invariant(tag === handle, 'a slot does not name its handle');
    });
    const objectCount = this.distinctClasses.reduce((sum, sizeClass) => sum + sizeClass.objectsUsed, 0);
    invariant(objectCount === this.locations.count, 'objects and handles differ in number');
    invariant(pageCount === this.totalPages, 'pages are miscounted');
  }

  destroy(): void {
    forEachRecord(this.locations, (handle) => this.free(handle));
    this.trimTables();
    this.pages.trim();
  }

  rebuild(): Rebuilding {
    return {
      adopt: (handle, size) => this.adopt(handle, size),
      finish: () => this.zspages.relist((zspage, sizeClass, slot) => this.holdsObject(zspage, sizeClass, slot)),
    };
  }

  private locate(handle: number): number {
    if (!this.locations.has(handle)) throw notLive(handle);
    // As a signed number it is never boxed on the heap.
    return this.locations.get(handle, 0) | 0;
  }

  private classAt(location: number): SizeClass {
    return (location & SLOT_MASK) === HUGE ? this.hugeClass : this.zspages.classOf(location >>> SLOT_BITS);
  }

  private slotOf(handle: number, location: number, sizeClass: SizeClass): number {
    let slot = location & SLOT_MASK;
    while (
      slot + SLOT_MODULUS < sizeClass.objectsPerZspage &&
      this.zspages.tag(location >>> SLOT_BITS, sizeClass, slot) !== handle
    ) {
      slot += SLOT_MODULUS;
    }
    return slot;
  }

  private adopt(handle: number, size: number): boolean {
    if (sizeError(size, PAGE_SIZE) || !this.locations.adopt(handle)) return false;
    const sizeClass = this.classes[classIndexOf(size)];
    const location = this.locate(handle);
    const isAdopted = sizeClass.isHuge ? this.adoptHuge(location) : this.adoptSlot(handle, location, sizeClass);
    if (isAdopted) sizeClass.objectsUsed++;
    else this.locations.disown(handle);
    return isAdopted;
  }

  private adoptHuge(location: number): boolean {
    if ((location & SLOT_MASK) !== HUGE || !this.pages.adopt(location >>> SLOT_BITS)) return false;
    this.countZspage(this.hugeClass);
    return true;
  }

  private adoptSlot(handle: number, location: number, sizeClass: SizeClass): boolean {
    if ((location & SLOT_MASK) >= Math.min(sizeClass.objectsPerZspage, SLOT_MODULUS)) return false;
    const zspage = location >>> SLOT_BITS;
    const isNew = !this.zspages.has(zspage);
    if (isNew ? !this.zspages.adopt(zspage, sizeClass) : this.zspages.classOf(zspage) !== sizeClass) return false;
    if (this.zspages.tag(zspage, sizeClass, this.slotOf(handle, location, sizeClass)) !== handle) {
      if (isNew) this.zspages.disown(zspage, sizeClass);
      return false;
    }
    if (isNew) this.countZspage(sizeClass);
    this.zspages.countAdopted(zspage, sizeClass, isNew ? 1 : this.zspages.usedSlots(zspage) + 1);
    return true;
  }

  /** A tag is not enough: a kill in the middle of a move leaves the same one in two slots. */
  private holdsObject(zspage: number, sizeClass: SizeClass, slot: number): boolean {
    const handle = this.zspages.tag(zspage, sizeClass, slot);
    const location = locationOf(zspage, slot);
    return (
      this.locations.has(handle) &&
      this.locate(handle) === location &&
      this.slotOf(handle, location, sizeClass) === slot
    );
  }

  /** Returns a new zspage, or the page for a huge object, or 0. */
  private grow(sizeClass: SizeClass): number {
    if (this.totalPages + sizeClass.pagesPerZspage > MAX_PAGES) return 0;
    const home = sizeClass.isHuge ? this.allocateHugePage() : this.zspages.create(sizeClass);
    if (home !== 0) this.countZspage(sizeClass);
    return home;
  }

  private countZspage(sizeClass: SizeClass): void {
    sizeClass.zspageCount++;
    this.totalPages += sizeClass.pagesPerZspage;
  }

  private allocateHugePage(): number {
    const page = this.pages.allocate() ?? 0;
    if (page <= MAX_PAGES) return page;
    this.pages.free(page);
    return 0;
  }

  private shrink(home: number, sizeClass: SizeClass): void {
    if (sizeClass.isHuge) this.pages.free(home);
    else this.zspages.release(home, sizeClass);
    sizeClass.zspageCount--;
    this.totalPages -= sizeClass.pagesPerZspage;
  }

  /** A class with freeable pages has a whole zspage's worth of free slots, so the others have room for all of these. */
  private evacuate(source: number, sizeClass: SizeClass): void {
    this.zspages.isolate(source, sizeClass);
    for (let slot = 0; slot < sizeClass.objectsPerZspage; slot++) {
      const handle = this.zspages.tag(source, sizeClass, slot);
      if (handle < 0) continue;
      const payload = this.zspages.read(source, sizeClass, slot);
      const target = sizeClass.fullestZspage();
      const targetSlot = this.zspages.takeSlot(target, sizeClass, handle);
      this.zspages.write(target, sizeClass, targetSlot, payload);
      this.locations.set(handle, 0, locationOf(target, targetSlot));
    }
    this.shrink(source, sizeClass);
  }

  private trimTables(): void {
    this.locations.trim();
    this.zspages.trim();
  }
}

/** Size classes over chains of pages, with objects across page edges and compaction behind stable handles. */
export const zsmalloc: DriverWith<ZsmallocPool, ZsmallocHandle, 'compact' | 'freeablePages'> = {
  ...poolDriver<ZsmallocPool, ZsmallocHandle>('zsmalloc', (name, pages, options) => {
    const { chainLength } = readOptions('zsmalloc', options, { chainLength: { least: 4, most: 16 } });
    return new ZsmallocPool(name, pages, chainLength ?? DEFAULT_CHAIN_LENGTH);
  }),
  freeablePages: (pool) => pool.freeablePages,
  compact: (pool, maxPages) => pool.compact(maxPages),
};
