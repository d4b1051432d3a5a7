import { andThen, Pacer, PAGE_SIZE, type Clock, type Eventually } from '#system';
import { LIMITS } from '../limits.js';
import type { Contents } from '../pages/contents.js';
import type { EntryTable } from '../pages/entry-table.js';
import { pageOf } from '../pages/folio.js';
import type { PageStore } from '../pages/page-store.js';
import type { BackingLink } from './backing-link.js';
import type { DeviceParts } from './device-parts.js';
import type { Promoter } from './promoter.js';
import { StagedFolio } from './staged-folio.js';

/** Stores, loads and invalidates. The caller has checked the range, and keeps other requests off it until these end. */
export class Folios {
  constructor(
    private readonly device: DeviceParts,
    private readonly entries: EntryTable,
    private readonly contents: Contents,
    private readonly pages: PageStore,
    private readonly promoter: Promoter,
    private readonly clock: Clock,
  ) {}

  /** Begins to store a folio in RAM. */
  begin(firstSlot: number, folio: Uint8Array): StagedFolio {
    return new StagedFolio(this.device.slots, this.pages, firstSlot, folio);
  }

  /** Slots without a page read as zeros. */
  load(firstSlot: number, target: Uint8Array): Promise<void> | undefined {
    const { slots, link } = this.device;
    const tick = this.entries.nowTick();
    let missing: number[] | undefined;
    for (let slot = firstSlot, end = firstSlot + target.length / PAGE_SIZE; slot < end; slot++) {
      const entry = slots.index.get(slot);
      if (entry !== 0 && !this.entries.isBacked(entry)) this.loadPage(entry, pageOf(target, slot - firstSlot), tick);
      else if (entry !== 0 || link?.inherited?.has(slot)) (missing ??= []).push(slot);
      else pageOf(target, slot - firstSlot).fill(0);
    }
    return missing && (link as BackingLink).fetch(missing, firstSlot, target, this.promoter);
  }

  /** A long range goes on in slices. */
  invalidate(firstSlot: number, slotCount: number): Eventually<void> {
    const pacer = new Pacer(this.clock);
    const endSlot = firstSlot + slotCount;
    const nextSlot = this.clearSlice(firstSlot, endSlot, pacer);
    const clearing = nextSlot < endSlot ? this.clearRest(nextSlot, endSlot, pacer) : undefined;
    const image = this.device.link?.image;
    return image ? andThen(clearing, () => image.deallocate(firstSlot, slotCount)) : clearing;
  }

  /** Has the empty slots among these keep their room in an image. */
  allocate(firstSlot: number, slotCount: number): Promise<void> | undefined {
    return this.device.link?.image?.allocate(firstSlot, slotCount);
  }

  private loadPage(entry: number, page: Uint8Array, tick: number): void {
    const isCostly = this.contents.isCostlyToRead(entry);
    this.pages.read(entry, page);
    if (isCostly) this.promoter.afterColdRead(entry, page, tick);
    this.pages.noteUse(entry, tick);
  }

  private clearSlice(from: number, endSlot: number, pacer: Pacer): number {
    const { slots, link } = this.device;
    let slot = slots.nextUsed(from);
    if (slot >= endSlot) return slot;
    slots.savedCopy?.beforeChange();
    link?.image?.beforeTrim(slot, endSlot - slot);
    for (let step = 1; slot < endSlot; slot = slots.nextUsed(slot + 1), step++) {
      // A range no longer than a folio is cleared in one go, and so never needs a promise.
      if (step % 32 === 0 && endSlot - from > LIMITS.folioPages && pacer.due) break;
      slots.clear(slot);
      slots.usage.freedPages++;
    }
    return slot;
  }

  private async clearRest(from: number, endSlot: number, pacer: Pacer): Promise<void> {
    for (let slot = from; slot < endSlot; slot = this.clearSlice(slot, endSlot, pacer)) await pacer.pause();
  }
}
