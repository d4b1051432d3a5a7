// An image has one place for each slot. Every slot is in one of these states:
//
//   inherited   the page is in the image, and has no entry
//   backed      the page is in the image, and its entry keeps the checksum
//   clean       the page is in RAM and in the image alike; or neither has one
//   dirty       the page is in RAM, and the image has something else
//   erased      the slot is zeros, and the image has something else
//   rescued     a failed write may have damaged the only copy, so the page is held aside; the slot is dirty too
//
// Whatever changes the image holds the mutex, so two writes to one place never overtake each other. A slot stops being
// dirty when its write begins, and is marked again if the write fails: only a holder of the mutex may trust "clean".
import { PAGE_SIZE } from '#system';
import type { BackingRecord, InPlaceStore, Placement } from '../backing/backing-store.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import { Encoding } from '../codecs/codec.js';
import type { Core } from '../core.js';
import type { Slots } from '../devices/slots.js';
import { Kind, Word } from '../entries/entry-table.js';
import { SlotSet } from '../entries/slot-set.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import { checksumOf } from '../pages/contents.js';
import { pageOf } from '../pages/folio.js';
import { Pacer } from '../scheduling/pacer.js';
import { BATCH_PAGES, Eviction, Tier } from './tier.js';

/** Erasing needs no data, so a batch can take many more slots than pages. */
const BATCH_SLOTS = 1024;

function placeOf(slot: number): Placement {
  return { slot, location: slot, length: PAGE_SIZE };
}

/** A tier whose store keeps raw pages in fixed places, with RAM as its write-back cache. */
export class InPlaceTier extends Tier<InPlaceStore> {
  override readonly inherited: SlotSet;
  readonly dirty: SlotSet;
  readonly erased: SlotSet;

  /** One folio at most, since no other is spilled until these are written. */
  private readonly rescued = new Map<number, Uint8Array>();

  /** @param homeCgroup who pays for pages that were in the image already */
  constructor(
    core: Core,
    slots: Slots,
    store: InPlaceStore,
    readonly path: string,
    private readonly homeCgroup: () => Cgroup,
  ) {
    super(core, slots, store);
    [this.inherited, this.dirty, this.erased] = Array.from({ length: 3 }, () => new SlotSet(slots.slotCount));
  }

  override get metadataBytes(): number {
    const setBytes = this.inherited.sizeBytes + this.dirty.sizeBytes + this.erased.sizeBytes;
    return super.metadataBytes + setBytes + this.rescued.size * PAGE_SIZE;
  }

  override async open(): Promise<void> {
    await super.open(undefined);
    for (const { firstSlot, slotCount } of this.store.existingRuns()) {
      this.inherited.addRun(firstSlot, Math.min(slotCount, this.slots.slotCount - firstSlot));
    }
  }

  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array): Promise<void> {
    const held = missing.map((slot) => this.rescued.get(slot));
    const read = await this.readPlaces(missing.filter((_, index) => !held[index]));
    const pacer = new Pacer(this.core.clock);
    for (let index = 0, readIndex = 0; index < missing.length; index++) {
      if (pacer.due) await pacer.pause();
      const slot = missing[index];
      const data = held[index] ?? read[readIndex++];
      const entry = this.slots.index.get(slot) || this.enterInherited(slot, data);
      this.deliver(entry, { data, encoding: Encoding.raw }, pageOf(target, slot - firstSlot));
      this.cache(slot, entry, data);
    }
  }

  noteChanged(slot: number): void {
    this.inherited.delete(slot);
    this.rescued.delete(slot);
    this.markStale(slot);
  }

  /** Costs in proportion to the dirty pages. What is stored meanwhile may or may not be covered. */
  async flush(): Promise<void> {
    // Both kinds in one pass, since a slot can change from one to the other while the flush runs.
    await this.writeAll(this.dirty, this.erased);
    await this.health.call(() => this.store.sync());
  }

  override async maintain(): Promise<void> {
    if (!this.isStopped) await this.mutex.run(() => this.writeRescued());
    if (!this.isStopped) await this.writeAll(this.erased);
    await super.maintain();
  }

  /** Reads the page that a dirty slot should have. Throws if that is damaged. */
  readDirty(slot: number, target: Uint8Array): void {
    const page = this.rescued.get(slot);
    if (page) target.set(page);
    else this.core.pages.read(this.slots.index.get(slot), target);
  }

  protected async evictSlots(slots: readonly number[]): Promise<Eviction> {
    const { budget } = this.slots;
    const due = slots.filter((slot) => this.evictable(slot) !== 0 && this.dirty.has(slot) && budget.take(1));
    try {
      await this.writeStale(due);
    } catch (error) {
      budget.refund(due.length);
      this.core.counters.rejectReclaimFail += due.length;
      throw error;
    }
    const total = new Eviction();
    for (const slot of slots) {
      // A slot that was rewritten during the write is dirty again.
      const entry = this.dirty.has(slot) ? 0 : this.evictable(slot);
      if (entry !== 0) this.completeEviction(entry, slot, PAGE_SIZE, Encoding.raw, total);
    }
    return total;
  }

  protected spillFolio(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void> {
    const pages = Array.from({ length: folio.length / PAGE_SIZE }, (_, index) => pageOf(folio, index));
    const records = pages.map((data, index) => ({ slot: firstSlot + index, data }));
    return this.mutex.run(async () => {
      await this.writeRescued();
      const onlyCopies = records.map(({ slot }) => slot).filter((slot) => this.isOnlyInImage(slot));
      const oldPages = await this.readPlaces(onlyCopies);
      try {
        await this.health.call(() => this.store.write(records));
        this.core.accounts.open(this.slots, cgroup.heir);
      } catch (error) {
        for (const [index, slot] of onlyCopies.entries()) this.rescued.set(slot, oldPages[index]);
        for (const { slot } of records) this.markStale(slot);
        throw error;
      }
      for (const { slot, data } of records) {
        this.slots.put(slot, this.createBacked(placeOf(slot), Encoding.raw, checksumOf(data), cgroup));
        this.dirty.delete(slot);
      }
    });
  }

  private isOnlyInImage(slot: number): boolean {
    const entry = this.slots.index.get(slot);
    return entry === 0 ? this.inherited.has(slot) : this.core.entries.kind(entry) === Kind.backed;
  }

  private isZero(slot: number): boolean {
    const { entries } = this.core;
    const entry = this.slots.index.get(slot);
    if (entry === 0) return !this.inherited.has(slot);
    return (
      entries.kind(entry) === Kind.sameFilled &&
      (entries.get(entry, Word.older) | entries.get(entry, Word.younger)) === 0
    );
  }

  private markStale(slot: number): void {
    const isZero = this.isZero(slot);
    (isZero ? this.erased : this.dirty).add(slot);
    (isZero ? this.dirty : this.erased).delete(slot);
  }

  private async readPlaces(slots: readonly number[]): Promise<Uint8Array[]> {
    return slots.length === 0 ? [] : this.health.call(() => this.store.read(slots.map(placeOf)));
  }

  /** From its first reading on, a page has a checksum. */
  private enterInherited(slot: number, page: Uint8Array): number {
    const entry = this.createBacked(placeOf(slot), Encoding.raw, checksumOf(page), this.homeCgroup());
    this.slots.index.swap(slot, entry);
    this.inherited.delete(slot);
    return entry;
  }

  /** Keeps a page that was just read in RAM too, if there is room. It is as clean as it was. */
  private cache(slot: number, backed: number, page: Uint8Array): void {
    const { core } = this;
    const account = core.accounts.of(backed);
    if (!core.hasRoom(this.slots, account.cgroup)) return core.onPressure();
    const entry = unlessFaulty(() => core.pages.add(page, slot, account, core.entries.nowTick())) ?? -1;
    if (entry < 0) return;
    core.pages.remove(this.slots.index.swap(slot, entry));
    this.rescued.delete(slot);
    core.limit.notePeak();
    this.slots.usage.notePeak();
  }

  /** One pass in slot order over the members of these sets, a batch at a time. */
  private async writeAll(...sets: SlotSet[]): Promise<void> {
    const next = (from: number): number => Math.min(...sets.map((set) => set.next(from)));
    const writeBatch = async (from: number): Promise<number> => {
      const batch: number[] = [];
      let slot = next(from);
      for (
        let pageCount = 0;
        slot < Infinity && pageCount < BATCH_PAGES && batch.length < BATCH_SLOTS;
        slot = next(slot + 1)
      ) {
        batch.push(slot);
        if (this.dirty.has(slot)) pageCount++;
      }
      damaged.push(...(await this.writeStale(batch)));
      return slot;
    };
    const damaged: number[] = [];
    for (let from = 0; from < Infinity;) from = await this.mutex.run(() => writeBatch(from));
    if (damaged.length > 0) {
      throw new ZswapError('corrupt_page', `Page ${damaged[0]} of ${this.slots.deviceName} is damaged in RAM`);
    }
  }

  private async writeRescued(): Promise<void> {
    await this.writeStale([...this.rescued.keys()]);
  }

  /** Brings the image up to date for these slots. Returns those that stay dirty because their page cannot be read. */
  private async writeStale(slots: readonly number[]): Promise<number[]> {
    const pacer = new Pacer(this.core.clock);
    const records: BackingRecord[] = [];
    const [holes, damaged]: number[][] = [[], []];
    for (const slot of slots) {
      if (pacer.due) await pacer.pause();
      if (this.erased.has(slot)) {
        holes.push(slot);
        this.erased.delete(slot);
      } else if (this.dirty.has(slot)) {
        const data = Buffer.allocUnsafeSlow(PAGE_SIZE);
        if (!unlessFaulty(() => (this.readDirty(slot, data), true))) damaged.push(slot);
        else {
          records.push({ slot, data });
          this.dirty.delete(slot);
        }
      }
    }
    const written = records.map(({ slot }) => slot);
    if (records.length + holes.length === 0) return damaged;
    await this.changeImage([...written, ...holes], async () => {
      if (records.length > 0) await this.store.write(records);
      for (let first = 0, end = 1; first < holes.length; first = end++) {
        while (holes[end] === holes[end - 1] + 1) end++;
        await this.store.erase(holes[first], end - first);
      }
    });
    for (const slot of written) this.rescued.delete(slot);
    this.pagesWritten += records.length;
    return damaged;
  }

  private async changeImage(slots: readonly number[], change: () => Promise<unknown>): Promise<void> {
    try {
      await this.health.call(change);
    } catch (error) {
      for (const slot of slots) this.markStale(slot);
      throw error;
    }
  }
}
