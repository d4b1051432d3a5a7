// An image has one place for each slot. Every slot is in one of these states:
//
//   inherited   the page is in the image, and has no entry
//   backed      the page is in the image, and its entry keeps the checksum
//   clean       the page is in RAM and in the image alike; or neither has one
//   stale       the image has something else; `ImageWriter` keeps track of these
import type { BackingMemento, InPlaceStore, Placement } from '#backing';
import { Pacer, PAGE_SIZE, RecordTable } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import { Encoding } from '../codecs/codec.js';
import type { Core } from '../api/core.js';
import type { Slots } from './slots.js';
import { Word } from '../pages/entry-table.js';
import { INDEX_NODE_BYTES } from './slot-index.js';
import { SlotSet } from './slot-set.js';
import { unlessFaulty } from '../errors.js';
import { checksumOf } from '../pages/contents.js';
import { pageOf } from '../pages/folio.js';
import { ImageWriter } from './image-writer.js';
import { Eviction, Tier } from './backing-link.js';

function placeOf(slot: number): Placement {
  return { slot, location: slot, length: PAGE_SIZE };
}

/** A tier whose store keeps raw pages in fixed places, with RAM as its write-back cache. */
export class InPlaceTier extends Tier<InPlaceStore> {
  override readonly inherited: SlotSet;
  readonly writer: ImageWriter;

  private readonly setNodes = new RecordTable(INDEX_NODE_BYTES);

  /** @param homeCgroup who pays for pages that were in the image already */
  constructor(
    core: Core,
    slots: Slots,
    store: InPlaceStore,
    readonly path: string,
    private readonly homeCgroup: () => Cgroup,
  ) {
    super(core, slots, store);
    this.inherited = new SlotSet(this.setNodes, slots.slotCount);
    this.writer = new ImageWriter(core, slots, this, this.mutex, this.setNodes);
  }

  override get metadataBytes(): number {
    this.setNodes.trim();
    return super.metadataBytes + this.setNodes.sizeBytes + this.writer.rescued.size * PAGE_SIZE;
  }

  /** Clean pages leave RAM without a write, and so whatever the budget says. */
  override get takesEvictions(): boolean {
    return this.isRunning && !this.health.isResting;
  }

  override async open(memento: BackingMemento | undefined): Promise<void> {
    await super.open(memento);
    for (const { firstSlot, slotCount } of this.store.existingRuns()) {
      this.inherited.addRun(firstSlot, Math.min(slotCount, this.slots.slotCount - firstSlot));
    }
  }

  /** Only a page that the image may have lost is saved as backed. */
  override adopt({ slot }: Placement, _encoding: number, checksum: number, cgroup: Cgroup): number {
    const entry = this.putBacked(slot, checksum, cgroup);
    this.writer.markDamaged(slot);
    return entry;
  }

  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array): Promise<void> {
    const held = missing.map((slot) => this.writer.rescued.get(slot));
    const read = await this.readPlaces(missing.filter((_, index) => !held[index]));
    const pacer = new Pacer(this.core.clock);
    for (let index = 0, readIndex = 0; index < missing.length; index++) {
      if (pacer.due) await pacer.pause();
      const slot = missing[index];
      const data = held[index] ?? read[readIndex++];
      const entry = this.entryOf(slot, data);
      this.deliver(entry, { data, encoding: Encoding.raw }, pageOf(target, slot - firstSlot));
      this.cache(slot, entry, data);
    }
  }

  noteChanged(slot: number): void {
    this.inherited.delete(slot);
    this.writer.rescued.delete(slot);
    this.writer.markStale(slot);
  }

  /** What is stored meanwhile may or may not be covered. */
  flush(): Promise<void> {
    return this.writer.flush();
  }

  override async maintain(): Promise<void> {
    await this.writer.catchUp(() => !this.isRunning);
    try {
      await super.maintain();
    } catch (error) {
      // A store also syncs by itself, and only a probe tells how that went.
      if (this.isRunning) this.writer.distrust();
      throw error;
    }
  }

  protected async evictSlots(slots: readonly number[]): Promise<Eviction> {
    const { budget } = this.slots;
    const { dirty } = this.writer;
    const due = slots.filter((slot) => this.evictable(slot) !== 0 && dirty.has(slot) && budget.take(1));
    try {
      budget.refund((await this.writer.writeStale(due)).length);
    } catch (error) {
      budget.refund(due.length);
      this.core.counters.rejectReclaimFail += due.length;
      throw error;
    }
    const total = new Eviction();
    for (const slot of slots) {
      // A slot that was rewritten during the write is dirty again.
      const entry = dirty.has(slot) ? 0 : this.evictable(slot);
      if (entry !== 0) this.completeEviction(entry, slot, PAGE_SIZE, Encoding.raw, total);
    }
    return total;
  }

  protected spillFolio(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void> {
    const { writer } = this;
    const covered = Array.from({ length: folio.length / PAGE_SIZE }, (_, index) => firstSlot + index);
    const records = covered.map((slot, index) => ({ slot, data: pageOf(folio, index) }));
    return this.mutex.run(async () => {
      await writer.writeRescued();
      await this.rescue(covered.filter((slot) => writer.isOnlyInImage(slot)));
      await writer.change(covered, () => this.store.write(records));
      try {
        this.core.accounts.open(this.slots, cgroup.heir);
      } catch (error) {
        for (const slot of covered) writer.markDamaged(slot);
        throw error;
      }
      for (const { slot, data } of records) this.putBacked(slot, checksumOf(data), cgroup);
    });
  }

  /** Holds aside the pages that a write is about to replace, since the old contents must stay if it fails. */
  private async rescue(slots: readonly number[]): Promise<void> {
    const pages = await this.readPlaces(slots);
    const checksums = slots.map((slot, index) =>
      this.core.entries.get(this.entryOf(slot, pages[index]), Word.checksum),
    );
    for (const [index, page] of pages.entries()) {
      if (checksumOf(page) === checksums[index]) this.writer.rescued.set(slots[index], page);
    }
  }

  /** Gives the slot a page that the image has. */
  private putBacked(slot: number, checksum: number, cgroup: Cgroup): number {
    const entry = this.createBacked(placeOf(slot), Encoding.raw, checksum, cgroup);
    this.slots.put(slot, entry);
    this.writer.dirty.delete(slot);
    return entry;
  }

  private async readPlaces(slots: readonly number[]): Promise<Uint8Array[]> {
    return slots.length === 0 ? [] : this.health.call(() => this.store.read(slots.map(placeOf)));
  }

  /** The entry of a page that was just read. An inherited page gets one now, and with it a checksum. */
  private entryOf(slot: number, page: Uint8Array): number {
    if (!this.inherited.has(slot)) return this.slots.index.get(slot);
    const entry = this.createBacked(placeOf(slot), Encoding.raw, checksumOf(page), this.homeCgroup());
    this.slots.index.swap(slot, entry);
    this.inherited.delete(slot);
    return entry;
  }

  /** Keeps a page that was just read in RAM too, if there is room. It is as clean as it was. */
  private cache(slot: number, backed: number, page: Uint8Array): void {
    const { core, writer } = this;
    const account = core.accounts.of(backed);
    if (!core.hasRoom(this.slots, account.cgroup)) return core.onPressure();
    const entry = unlessFaulty(() => core.pages.add(page, slot, account, core.entries.nowTick())) ?? -1;
    if (entry < 0) return;
    core.pages.remove(this.slots.index.swap(slot, entry));
    writer.rescued.delete(slot);
    // It may have come from the system's cache, and never have reached the disk.
    if (writer.suspect.has(slot)) writer.markStale(slot);
    core.limit.notePeak();
    this.slots.usage.notePeak();
  }
}
