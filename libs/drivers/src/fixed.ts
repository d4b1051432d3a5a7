import { PAGE_SIZE, type BrandedHandle, type MallocError, type PageAllocator } from '#zpool';
import { sizeError } from './parts/guards.js';
import { readOptions } from './parts/options.js';
import { poolDriver, type DriverWith, type Pool, type Rebuilding } from './parts/pool-driver.js';
import { cannotReserve, isReservable, makeResident } from './parts/reserve.js';
import { Slabs } from './parts/slabs.js';

export type FixedHandle = BrandedHandle<'fixed'>;

class FixedPool implements Pool<FixedHandle> {
  private readonly slabs: Slabs;
  private readonly reservedPages: number;

  constructor(
    name: string,
    private readonly pages: PageAllocator,
    blockBytes: number,
    private readonly blockCount?: number,
  ) {
    this.slabs = new Slabs(name, pages, blockBytes, blockCount !== undefined);
    this.reservedPages = Math.ceil((blockCount ?? 0) / this.slabs.blocksPerPage);
  }

  get totalPages(): number {
    return this.slabs.pageCount;
  }

  get sparePages(): number {
    return this.slabs.emptyPages;
  }

  get metadataBytes(): number {
    return this.slabs.metadataBytes;
  }

  malloc(size: number): FixedHandle | MallocError {
    return sizeError(size, this.slabs.blockBytes) ?? (this.makeRoom() ? (this.slabs.take() as FixedHandle) : 'ENOMEM');
  }

  free(handle: FixedHandle): void {
    this.slabs.free(handle);
  }

  read(handle: FixedHandle): Uint8Array {
    return this.slabs.view(handle);
  }

  write(handle: FixedHandle, data: Uint8Array): void {
    this.slabs.write(handle, data);
  }

  footprint(): number {
    return Math.floor(PAGE_SIZE / this.slabs.blocksPerPage);
  }

  stats(): Record<string, unknown> {
    return { blockSize: this.slabs.blockBytes, blockCount: this.blockCount ?? null, blocksUsed: this.slabs.blocksUsed };
  }

  check(): void {
    this.slabs.check();
  }

  destroy(): void {
    this.slabs.destroy();
  }

  reserve(): void {
    if (this.takeReservedPages()) return;
    this.destroy();
    throw cannotReserve('fixed', 'blockCount', this.reservedPages);
  }

  rebuild(): Rebuilding {
    const { slabs, blockCount = Infinity } = this;
    const blockLimit = Math.ceil(blockCount / slabs.blocksPerPage) * slabs.blocksPerPage;
    return {
      adopt: (block, size) =>
        !sizeError(size, slabs.blockBytes) && block < blockLimit && slabs.blocksUsed < blockCount && slabs.adopt(block),
      finish: () => {
        slabs.finishAdopting();
        this.takeReservedPages();
      },
    };
  }

  private makeRoom(): boolean {
    if (this.slabs.blocksUsed === this.blockCount) return false;
    if (!this.slabs.isFull) return true;
    // With a block count, pages are missing only if recovery could not have them all.
    const mayGrow = this.blockCount !== undefined || this.totalPages + 1 <= this.pages.budgetPages;
    return mayGrow && this.slabs.grow() !== undefined;
  }

  /** Returns whether all of them could be had. */
  private takeReservedPages(): boolean {
    if (this.reservedPages > 0 && !isReservable(this.reservedPages)) return false;
    while (this.totalPages < this.reservedPages) {
      const page = this.slabs.grow();
      if (page === undefined) return false;
      makeResident(this.pages, page);
    }
    return true;
  }
}

/** One block size and a bitmap: bounded time for every call and, given a block count, no memory taken after creation. */
export const fixed: DriverWith<FixedPool, FixedHandle, 'sparePages'> = {
  ...poolDriver<FixedPool, FixedHandle>('fixed', (name, pages, options) => {
    const { blockSize, blockCount } = readOptions('fixed', options, {
      blockSize: { least: 16, most: PAGE_SIZE },
      blockCount: { least: 1, most: 2 ** 31 - 1 },
    });
    return new FixedPool(name, pages, blockSize ?? PAGE_SIZE, blockCount);
  }),
  sparePages: (pool) => pool.sparePages,
};
