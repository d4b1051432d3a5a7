// One bit per slot, in blocks of 32 slots. A radix tree holds the blocks that are not empty.
import type { RecordTable } from '#system';
import { SlotIndex } from './slot-index.js';

/** A sparse set of slots, which can be walked in order. */
export class SlotSet {
  size = 0;

  private readonly blocks: SlotIndex;

  constructor(nodes: RecordTable, slotCount: number) {
    this.blocks = new SlotIndex(nodes, Math.ceil(slotCount / 32));
  }

  grow(slotCount: number): void {
    this.blocks.grow(Math.ceil(slotCount / 32));
  }

  has(slot: number): boolean {
    return (this.blocks.get(slot >>> 5) & (1 << slot)) !== 0;
  }

  add(slot: number): void {
    this.change(slot >>> 5, 1 << slot, true);
  }

  delete(slot: number): void {
    this.change(slot >>> 5, 1 << slot, false);
  }

  addRun(firstSlot: number, slotCount: number): void {
    for (let slot = firstSlot, end = firstSlot + slotCount; slot < end;) {
      const count = Math.min(end - slot, 32 - (slot & 31));
      this.change(slot >>> 5, (-1 >>> (32 - count)) << slot, true);
      slot += count;
    }
  }

  /** The first member from `from` on, or `Infinity`. */
  next(from: number): number {
    for (let block = this.blocks.next(Math.floor(from / 32)); block < Infinity; block = this.blocks.next(block + 1)) {
      const bits = this.blocks.get(block) & (block * 32 < from ? -1 << from : -1);
      if (bits !== 0) return block * 32 + 31 - Math.clz32(bits & -bits);
    }
    return Infinity;
  }

  clear(): void {
    for (let block = this.blocks.next(0); block < Infinity; block = this.blocks.next(block + 1))
      this.blocks.delete(block);
    this.size = 0;
  }

  /** In rising order. The set may change meanwhile. */
  *[Symbol.iterator](): Generator<number> {
    for (let slot = this.next(0); slot < Infinity; slot = this.next(slot + 1)) yield slot;
  }

  private change(block: number, mask: number, adding: boolean): void {
    const before = this.blocks.get(block) | 0;
    const after = adding ? before | mask : before & ~mask;
    if (after === before) return;
    for (let changed = before ^ after; changed !== 0; changed &= changed - 1) this.size += adding ? 1 : -1;
    if (after === 0) this.blocks.delete(block);
    else this.blocks.swap(block, after);
  }
}
