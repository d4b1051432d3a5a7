import { PAGE_SIZE, type BrandedHandle, type MallocError, type PageAllocator } from '#zpool';
import { Claims } from '../parts/claims.js';
import { PAGE_WORDS, WORD_BYTES } from '../parts/free-lists.js';
import { assertFits, invariant, sizeError } from '../parts/guards.js';
import { readOptions, type Options } from '../parts/options.js';
import { poolDriver, type DriverWith, type Pool, type Rebuilding } from '../parts/pool-driver.js';
import { cannotReserve, isReservable } from '../parts/reserve.js';
import { blockWordsFor, Heap } from './heap.js';
import { MAX_REGION_PAGES, Regions } from './regions.js';

/** The address of the block's header. */
export type TlsfHandle = BrandedHandle<'tlsf'>;

/** One block of a heap walk. Its size counts its header. */
export interface TlsfBlock {
  region: number;
  offsetBytes: number;
  sizeBytes: number;
  isFree: boolean;
}

interface Sizes {
  initialPages: number;
  growPages: number;
  maxPages: number;
}

const DEFAULT_GROW_PAGES = 16;
/** An object of a whole page needs room for its header too. */
const LEAST_PAGES = 2;
const MOST_PAGES = 2 ** 31 - 1;

function readSizes(options: Options): Sizes {
  const {
    initialPages = 0,
    growPages = DEFAULT_GROW_PAGES,
    maxPages = MOST_PAGES,
  } = readOptions('tlsf', options, {
    initialPages: { least: 0, most: MOST_PAGES },
    growPages: { least: LEAST_PAGES, most: MAX_REGION_PAGES },
    maxPages: { least: LEAST_PAGES, most: MOST_PAGES },
  });
  if (initialPages > maxPages) {
    throw new RangeError(`tlsf option "initialPages" (${initialPages}) must not be above "maxPages" (${maxPages})`);
  }
  return { initialPages, growPages, maxPages };
}

class TlsfPool implements Pool<TlsfHandle> {
  /** The pages of those initial regions that hold no object. */
  sparePages = 0;

  private readonly regions: Regions;
  private readonly heap: Heap;
  /** Regions up to this number are kept when they fall empty. */
  private readonly lastInitialRegion: number;
  private peakUsedWords = 0;
  private peakPages = 0;

  constructor(
    name: string,
    pages: PageAllocator,
    private readonly sizes: Sizes,
  ) {
    this.regions = new Regions(name, pages, sizes.growPages);
    this.heap = new Heap(this.regions);
    this.lastInitialRegion = Math.ceil(sizes.initialPages / sizes.growPages);
  }

  get totalPages(): number {
    return this.regions.pageCount;
  }

  get metadataBytes(): number {
    return this.regions.metadataBytes + this.heap.metadataBytes;
  }

  malloc(size: number): TlsfHandle | MallocError {
    const error = sizeError(size, PAGE_SIZE);
    if (error) return error;
    const words = blockWordsFor(size);
    const block = this.heap.find(words) || this.grow(words);
    if (block === 0) return 'ENOMEM';
    this.sparePages -= this.sparePagesIn(block);
    this.heap.take(block, words);
    this.peakUsedWords = Math.max(this.peakUsedWords, this.heap.usedWords);
    return block as TlsfHandle;
  }

  free(handle: TlsfHandle): void {
    const block = this.heap.free(handle);
    const region = this.regions.regionOf(block);
    this.sparePages += this.sparePagesIn(block);
    if (region > this.lastInitialRegion && this.heap.fillsRegion(block)) {
      this.heap.unlist(block);
      this.regions.remove(region);
    }
  }

  read(handle: TlsfHandle): Uint8Array {
    return this.regions.read(handle + 1, this.heap.capacityOf(handle));
  }

  write(handle: TlsfHandle, data: Uint8Array): void {
    assertFits(data, this.heap.capacityOf(handle));
    this.regions.write(handle + 1, data);
  }

  footprint(size: number): number {
    return blockWordsFor(size) * WORD_BYTES;
  }

  stats(): Record<string, unknown> {
    return {
      objects: this.heap.objectCount,
      regions: this.regions.count,
      usedBytes: this.heap.usedWords * WORD_BYTES,
      totalBytes: this.totalPages * PAGE_SIZE,
      peakUsedBytes: this.peakUsedWords * WORD_BYTES,
      peakTotalBytes: this.peakPages * PAGE_SIZE,
    };
  }

  walk(visit: (block: TlsfBlock) => void): void {
    this.heap.walk((block, words, isFree) => {
      const region = this.regions.regionOf(block);
      const offsetBytes = (block - this.regions.startOf(region)) * WORD_BYTES;
      visit({ region, offsetBytes, sizeBytes: words * WORD_BYTES, isFree });
    });
  }

  check(): void {
    this.heap.check();
    let sparePages = 0;
    this.heap.walk((block, _words, isFree) => {
      if (!isFree || !this.heap.fillsRegion(block)) return;
      invariant(this.regions.regionOf(block) <= this.lastInitialRegion, 'an empty region was kept');
      sparePages += this.sparePagesIn(block);
    });
    invariant(sparePages === this.sparePages, 'spare pages are miscounted');
  }

  destroy(): void {
    this.heap.clear();
    this.regions.destroy();
    this.sparePages = 0;
  }

  reserve(): void {
    if (!this.takeInitialRegions()) {
      this.destroy();
      throw cannotReserve('tlsf', 'initialPages', this.sizes.initialPages);
    }
    this.peakPages = this.totalPages;
  }

  rebuild(): Rebuilding {
    const claims = new Claims();
    return {
      adopt: (handle, size) => this.adopt(handle, size, claims),
      finish: () => {
        this.regions.forEach((region) => this.heap.retile(region, claims));
        this.takeInitialRegions();
        this.peakUsedWords = this.heap.usedWords;
        this.peakPages = this.totalPages;
      },
    };
  }

  private sparePagesIn(freeBlock: number): number {
    const region = this.regions.regionOf(freeBlock);
    return region <= this.lastInitialRegion && this.heap.fillsRegion(freeBlock) ? this.regions.pagesIn(region) : 0;
  }

  /** Returns a free block of at least `words` in a new region, or 0. */
  private grow(words: number): number {
    const mostPages = Math.min(this.sizes.growPages, this.sizes.maxPages - this.totalPages);
    const region = this.regions.add(Math.ceil((words + 1) / PAGE_WORDS), mostPages);
    if (region === 0) return 0;
    this.peakPages = Math.max(this.peakPages, this.totalPages);
    const block = this.heap.format(region);
    // It is an initial region if recovery could not have them all.
    this.sparePages += this.sparePagesIn(block);
    return block;
  }

  /** Adds those that are missing, and returns whether all of them could be had. */
  private takeInitialRegions(): boolean {
    const { initialPages, growPages, maxPages } = this.sizes;
    if (!isReservable(initialPages)) return false;
    for (let region = 1; region <= this.lastInitialRegion; region++) {
      if (this.regions.has(region)) continue;
      const pageCount = Math.min(growPages, initialPages - (region - 1) * growPages);
      if (this.totalPages + pageCount > maxPages || this.regions.add(pageCount, pageCount) === 0) return false;
      this.regions.makeResident(region);
      this.heap.format(region);
      this.sparePages += pageCount;
    }
    return true;
  }

  private adopt(block: number, size: number, claims: Claims): boolean {
    if (sizeError(size, PAGE_SIZE)) return false;
    const region = this.regions.regionOf(block);
    const isNewRegion = !this.regions.has(region);
    if (isNewRegion && !this.regions.adopt(region)) return false;
    if (this.heap.adopt(block, blockWordsFor(size), claims)) return true;
    if (isNewRegion) this.regions.disown(region);
    return false;
  }
}

/** Two-level segregated fit over regions that come and go: constant time, and four bytes for each object. */
export const tlsf: DriverWith<TlsfPool, TlsfHandle, 'sparePages'> & {
  /** Visits every block, used or free, in address order. */
  walk(pool: TlsfPool, visit: (block: TlsfBlock) => void): void;
} = {
  ...poolDriver<TlsfPool, TlsfHandle>('tlsf', (name, pages, options) => new TlsfPool(name, pages, readSizes(options))),
  sparePages: (pool) => pool.sparePages,
  walk: (pool, visit) => pool.walk(visit),
};
