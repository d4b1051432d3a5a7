import { BestFitAllocator } from '#backing';
import { Pacer } from '#system';
import type { Core } from '../api/core.js';
import { Kind } from '../pages/entry-table.js';
import { SlotIndex } from './slot-index.js';
import type { StateFile } from '../saved-state/state-file.js';
import type { Tier } from './backing-link.js';
import { WritebackBudget } from './writeback-budget.js';
import { DeviceUsage } from '../pages/device-usage.js';

/** Which page each slot of a device holds. Every change goes through `put` or `clear`. */
export class Slots {
  readonly index: SlotIndex;
  readonly usage: DeviceUsage;
  readonly budget: WritebackBudget;
  tier: Tier | undefined;
  stateFile: StateFile | undefined;
  /** Pages that were not used for this long are written back. */
  idleWritebackSeconds = Infinity;

  /** Mirrors which slots are free, from the first time that somebody asks for free ones. */
  private freeSlots: BestFitAllocator | undefined;

  constructor(
    private readonly core: Core,
    readonly deviceName: string,
    readonly slotCount: number,
  ) {
    this.index = new SlotIndex(core.indexNodes, slotCount);
    this.usage = new DeviceUsage(core, deviceName);
    this.budget = new WritebackBudget(core.clock);
  }

  get metadataBytes(): number {
    return (this.tier?.metadataBytes ?? 0) + (this.freeSlots?.metadataBytes ?? 0);
  }

  /** Makes the entry the slot's page, and frees the old one. */
  put(slot: number, entry: number): void {
    const previous = this.index.swap(slot, entry);
    if (previous !== 0) this.dispose(previous);
    else this.freeSlots?.reserve(slot, 1);
    this.tier?.noteChanged(slot);
  }

  /** Empties a slot that holds a page. */
  clear(slot: number): void {
    const entry = this.index.get(slot);
    if (entry !== 0) {
      this.index.delete(slot);
      this.dispose(entry);
    }
    this.freeSlots?.free(slot, 1);
    this.tier?.noteChanged(slot);
  }

  holdsPage(slot: number): boolean {
    return this.index.get(slot) !== 0 || (this.tier?.inherited?.has(slot) ?? false);
  }

  /** The first slot from `from` on that holds a page, or `Infinity`. */
  nextUsed(from: number): number {
    return Math.min(this.index.next(from), this.tier?.inherited?.next(from) ?? Infinity);
  }

  /** The start of the smallest run of free slots that is long enough. Nothing is reserved. */
  findFree(slotCount: number): number | undefined {
    this.freeSlots ??= this.mapFreeSlots();
    const found = this.freeSlots.allocate(slotCount);
    if ('failure' in found) return undefined;
    this.freeSlots.free(found.start, found.length);
    return found.start;
  }

  /** Visits the entries in slot order, in slices, until `visit` says to stop. Resolves to the slot to go on from. */
  async scan(
    from: number,
    endSlot: number,
    visit: (entry: number, slot: number) => boolean | undefined,
  ): Promise<number> {
    const pacer = new Pacer(this.core.clock);
    for (let slot = this.index.next(from), step = 1; slot < endSlot; slot = this.index.next(slot + 1), step++) {
      if (visit(this.index.get(slot), slot)) return slot + 1;
      if (step % 64 === 0 && pacer.due) await pacer.pause();
    }
    return Infinity;
  }

  /** Frees every entry and tells the backing store nothing, for a device that is gone. */
  async abandon(): Promise<void> {
    await this.scan(0, Infinity, (entry, slot) => {
      this.index.delete(slot);
      this.core.pages.remove(entry);
      return false;
    });
  }

  private dispose(entry: number): void {
    if (this.core.entries.kind(entry) === Kind.backed) this.tier?.release(entry);
    this.core.pages.remove(entry);
  }

  private mapFreeSlots(): BestFitAllocator {
    const freeSlots = new BestFitAllocator(this.slotCount);
    for (let first = this.nextUsed(0), end = first; first < Infinity; first = end = this.nextUsed(end)) {
      while (end < this.slotCount && this.holdsPage(end)) end++;
      freeSlots.reserve(first, end - first);
    }
    return freeSlots;
  }
}
