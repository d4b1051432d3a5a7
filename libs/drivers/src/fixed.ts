import { PAGE_SIZE, type BrandedHandle, type MallocError, type PageAllocator } from '#zpool';
import { sizeError } from './parts/guards.js';
import { readOptions } from './parts/options.js';
import { poolDriver, type DriverWith, type Pool } from './parts/pool-driver.js';
import { assertReservable, cannotReserve, makeResident } from './parts/reserve.js';
import { Slabs } from './parts/slabs.js';

export type FixedHandle = BrandedHandle<'fixed'>;

class FixedPool implements Pool<FixedHandle> {
  private readonly slabs: Slabs;

  constructor(
    private readonly pages: PageAllocator,
    blockBytes: number,
    private readonly blockCount?: number,
  ) {
    this.slabs = new Slabs(pages, blockBytes, blockCount !== undefined);
    if (blockCount !== undefined) this.reserve(Math.ceil(blockCount / this.slabs.blocksPerPage));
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

  private makeRoom(): boolean {
    if (this.blockCount !== undefined) return this.slabs.blocksUsed < this.blockCount;
    if (!this.slabs.isFull) return true;
    return this.totalPages + 1 <= this.pages.budgetPages && this.slabs.grow() !== undefined;
  }

  private reserve(pageCount: number): void {
    assertReservable('fixed', 'blockCount', pageCount);
    while (this.totalPages < pageCount) {
      const page = this.slabs.grow();
      if (page === undefined) {
        this.destroy();
        throw cannotReserve('fixed', 'blockCount', pageCount);
      }
      makeResident(this.pages, page);
    }
  }
}

/** One block size and a bitmap: bounded time for every call and, given a block count, no memory taken after creation. */
export const fixed: DriverWith<FixedPool, FixedHandle, 'sparePages'> = {
  ...poolDriver<FixedPool, FixedHandle>('fixed', (pages, options) => {
    const { blockSize, blockCount } = readOptions('fixed', options, {
      blockSize: { least: 16, most: PAGE_SIZE },
      blockCount: { least: 1, most: 2 ** 31 - 1 },
    });
    return new FixedPool(pages, blockSize ?? PAGE_SIZE, blockCount);
  }),
  sparePages: (pool) => pool.sparePages,
};
