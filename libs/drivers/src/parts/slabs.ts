// slab record   | page | blocks used |
// block number  (slab - 1) * blocks per page + position in the page
//
// The bitmap marks the blocks that cannot be handed out: those in use, and all those of a slab that was given back.
// So unless the slabs are full, its first gap is a free block in a page that the pool still holds.
//
// The records outlast the process. While a block is in use, its slab keeps its page and never counts zero blocks.
import { Bitmap } from '#system';
import { PAGE_SIZE, type DriverTable, type PageAllocator } from '#zpool';
import { assertFits, invariant, notLive } from './guards.js';
import { forEachRecord, openTable } from './records.js';

const PAGE = 0;
const USED = 1;
const MAX_BLOCKS = 2 ** 32 - 1;

/** Blocks of one size, named by numbers, in pages that each hold a whole number of them. */
export class Slabs {
  readonly blocksPerPage: number;
  blocksUsed = 0;
  emptyPages = 0;

  private readonly slabs: DriverTable;
  private readonly taken = new Bitmap();

  /** @param keepsEmptyPages otherwise a page goes back with its last block */
  constructor(
    poolName: string,
    private readonly pages: PageAllocator,
    readonly blockBytes: number,
    private readonly keepsEmptyPages = false,
  ) {
    this.blocksPerPage = Math.floor(PAGE_SIZE / blockBytes);
    this.slabs = openTable(pages, poolName, `slabs${blockBytes}`, 8);
  }

  get pageCount(): number {
    return this.slabs.count;
  }

  get isFull(): boolean {
    return this.blocksUsed === this.slabs.count * this.blocksPerPage;
  }

  get metadataBytes(): number {
    return this.slabs.sizeBytes + this.taken.sizeBytes;
  }

  /** Adds a page of free blocks and returns it, or returns `undefined` when memory runs out. */
  grow(): number | undefined {
    if ((this.slabs.count + 1) * this.blocksPerPage > MAX_BLOCKS) return undefined;
    const page = this.pages.allocate();
    if (page === undefined) return undefined;
    const slab = this.slabs.tryAllocate();
    if (slab === 0) {
      this.pages.free(page);
      return undefined;
    }
    this.slabs.set(slab, PAGE, page);
    this.slabs.set(slab, USED, 0);
    for (let block = this.firstBlock(slab); block < this.firstBlock(slab + 1); block++) {
      if (this.taken.has(block)) this.taken.delete(block);
    }
    this.emptyPages++;
    return page;
  }

  /** Takes the lowest free block. The slabs must not be full. */
  take(): number {
    const block = this.taken.firstGap();
    const slab = this.slabOf(block);
    const used = this.slabs.get(slab, USED);
    this.slabs.set(slab, USED, used + 1);
    this.taken.add(block);
    this.blocksUsed++;
    if (used === 0) this.emptyPages--;
    return block;
  }

  isLive(block: number): boolean {
    return block >>> 0 === block && this.taken.has(block) && this.slabs.has(this.slabOf(block));
  }

  free(block: number): void {
    const slab = this.liveSlabOf(block);
    const used = this.slabs.get(slab, USED) - 1;
    this.slabs.set(slab, USED, used);
    this.taken.delete(block);
    this.blocksUsed--;
    if (used > 0) return;
    if (this.keepsEmptyPages) this.emptyPages++;
    else this.release(slab);
  }

  view(block: number): Uint8Array {
    return this.pages.view(this.slabs.get(this.liveSlabOf(block), PAGE), this.offsetOf(block), this.blockBytes);
  }

  write(block: number, data: Uint8Array): void {
    assertFits(data, this.blockBytes);
    this.pages.write(this.slabs.get(this.liveSlabOf(block), PAGE), this.offsetOf(block), data);
  }

  /** During recovery: keeps a block that an earlier process had in use. False if there cannot be one. */
  adopt(block: number): boolean {
    if (block >>> 0 !== block || this.taken.has(block)) return false;
    const slab = this.slabOf(block);
    if (this.slabs.has(slab)) this.slabs.set(slab, USED, this.slabs.get(slab, USED) + 1);
    else if (this.adoptSlab(slab)) this.slabs.set(slab, USED, 1);
    else return false;
    this.taken.add(block);
    this.blocksUsed++;
    return true;
  }

  /** Ends recovery: the slabs between the adopted ones count as given back. */
  finishAdopting(): void {
    let missing = 1;
    forEachRecord(this.slabs, (slab) => {
      for (; missing < slab; missing++) this.barBlocks(missing);
      missing++;
    });
  }

  check(): void {
    let blocksUsed = 0;
    let emptyPages = 0;
    forEachRecord(this.slabs, (slab) => {
      let used = 0;
      for (let block = this.firstBlock(slab); block < this.firstBlock(slab + 1); block++) {
        if (this.taken.has(block)) used++;
      }
      invariant(this.pages.isAllocated(this.slabs.get(slab, PAGE)), 'a page is not allocated');
      invariant(used === this.slabs.get(slab, USED), 'a page miscounts its blocks');
      invariant(used > 0 || this.keepsEmptyPages, 'an empty page was kept');
      blocksUsed += used;
      if (used === 0) emptyPages++;
    });
    invariant(blocksUsed === this.blocksUsed && emptyPages === this.emptyPages, 'blocks or pages are miscounted');
  }

  destroy(): void {
    forEachRecord(this.slabs, (slab) => this.release(slab));
    this.blocksUsed = this.emptyPages = 0;
    this.slabs.trim();
    this.pages.trim();
  }

  private adoptSlab(slab: number): boolean {
    if (slab * this.blocksPerPage > MAX_BLOCKS || !this.slabs.adopt(slab)) return false;
    // A slab that was given back still names its page, which may be another's by now.
    if (this.slabs.get(slab, USED) > 0 && this.pages.adopt(this.slabs.get(slab, PAGE))) return true;
    this.slabs.disown(slab);
    return false;
  }

  private release(slab: number): void {
    this.pages.free(this.slabs.get(slab, PAGE));
    this.slabs.free(slab);
    this.barBlocks(slab);
  }

  private barBlocks(slab: number): void {
    for (let block = this.firstBlock(slab); block < this.firstBlock(slab + 1); block++) this.taken.add(block);
  }

  private liveSlabOf(block: number): number {
    if (!this.isLive(block)) throw notLive(block);
    return this.slabOf(block);
  }

  private slabOf(block: number): number {
    return Math.floor(block / this.blocksPerPage) + 1;
  }

  private firstBlock(slab: number): number {
    return (slab - 1) * this.blocksPerPage;
  }

  private offsetOf(block: number): number {
    return (block % this.blocksPerPage) * this.blockBytes;
  }
}
