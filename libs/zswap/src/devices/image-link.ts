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
import { checksumOf } from '../codecs/packed-page.js';
import { unlessFaulty } from '../errors.js';
import type { Account } from '../pages/accounts.js';
import { Word } from '../pages/entry-table.js';
import { pageOf } from '../pages/folio.js';
import { BackingLink, Eviction } from './backing-link.js';
import { ImageWriter } from './image-writer.js';
import type { LinkParts } from './link-parts.js';
import type { Promoter } from './promoter.js';
import { INDEX_NODE_BYTES } from './slot-index.js';
import { SlotSet } from './slot-set.js';

function placeOf(slot: number): Placement {
  return { slot, location: slot, length: PAGE_SIZE };
}

/** The link to a store that keeps raw pages in fixed places. RAM is its write-back cache. */
export class ImageLink extends BackingLink<InPlaceStore> {
  override readonly inherited: SlotSet;
  override readonly image: ImageWriter;

  private readonly setNodes = new RecordTable(INDEX_NODE_BYTES);

  /** @param homeCgroup who pays for pages that were in the image already */
  constructor(
    parts: LinkParts,
    store: InPlaceStore,
    path: string,
    private readonly homeCgroup: () => Cgroup,
  ) {
    super(parts, store);
    this.inherited = new SlotSet(this.setNodes, parts.slots.count);
    this.image = new ImageWriter(
      parts,
      store,
      path,
      this.setNodes,
      this.mutex,
      (count) => (this.pagesWritten += count),
    );
  }

  override get metadataBytes(): number {
    return super.metadataBytes + this.setNodes.sizeBytes + this.image.rescued.size * PAGE_SIZE;
  }

  /** Clean pages leave RAM without a write, so a spent budget does not stop them. */
  override get takesEvictions(): boolean {
    return this.isRunning && !this.health.isResting;
  }

  override async open(memento: BackingMemento | undefined): Promise<void> {
    await super.open(memento);
    for (const { firstSlot, slotCount } of this.store.existingRuns()) {
      this.inherited.addRun(firstSlot, Math.min(slotCount, this.parts.slots.count - firstSlot));
    }
  }

  /** Only a page that the image may have lost is saved as backed. */
  override adopt({ slot }: Placement, _encoding: number, checksum: number, cgroup: Cgroup): number {
    const [entry] = this.putInImage(slot, [checksum], cgroup);
    this.image.markDamaged(slot);
    return entry;
  }

  /** Nothing tells which pages the image had got, so all that are in RAM are written again. */
  override recover(entry: number): void {
    const slot = this.parts.entries.get(entry, Word.slot);
    this.inherited.delete(slot);
    if (!this.parts.entries.isBacked(entry)) this.image.markStale(slot);
  }

  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array, promoter: Promoter): Promise<void> {
    const held = missing.map((slot) => this.image.rescued.get(slot));
    const read = await this.readPlaces(missing.filter((_, index) => !held[index]));
    const pacer = new Pacer(this.parts.clock);
    for (let index = 0, readIndex = 0; index < missing.length; index++) {
      if (pacer.due) await pacer.pause();
      const slot = missing[index];
      const data = held[index] ?? read[readIndex++];
      const page = pageOf(target, slot - firstSlot);
      // Without memory for an entry, the page stays inherited.
      const entry = unlessFaulty(() => this.entryOf(slot, data));
      if (entry) this.parts.pages.readBacked(entry, { data, encoding: Encoding.raw }, page);
      else page.set(data);
      this.pagesRead++;
      if (entry) promoter.afterImageRead(entry, (account) => this.keep(slot, data, account));
    }
  }

  noteChanged(slot: number): void {
    this.inherited.delete(slot);
    this.image.rescued.delete(slot);
    this.image.markStale(slot);
  }

  /** What is stored meanwhile may or may not be covered. */
  flush(): Promise<void> {
    return this.image.flush();
  }

  override async maintain(): Promise<void> {
    this.setNodes.trim();
    await this.image.catchUp(() => !this.isRunning);
    try {
      await super.maintain();
    } catch (error) {
      // A store also syncs by itself, and only a probe tells how that went.
      if (this.isRunning) this.image.distrust();
      throw error;
    }
  }

  spill(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void> {
    const { image } = this;
    const covered = Array.from({ length: folio.length / PAGE_SIZE }, (_, index) => firstSlot + index);
    const records = covered.map((slot, index) => ({ slot, data: pageOf(folio, index) }));
    return this.mutex.run(async () => {
      await image.writeRescued();
      await this.rescue(covered.filter((slot) => image.isOnlyInImage(slot)));
      image.beforeOverwrite(firstSlot, covered.length);
      await image.change(covered, () => this.health.call(() => this.store.write(records)));
      try {
        this.putInImage(
          firstSlot,
          records.map(({ data }) => checksumOf(data)),
          cgroup,
        );
      } catch (error) {
        for (const slot of covered) image.markDamaged(slot);
        throw error;
      }
      this.pagesWritten += records.length;
    });
  }

  protected async evictSlots(slots: readonly number[]): Promise<Eviction> {
    const { budget, pages } = this.parts;
    const { dirty } = this.image;
    const due = slots.filter((slot) => this.evictable(slot) !== 0 && dirty.has(slot) && budget.take(1));
    const unreadable = await this.awaitBatch(due.length, this.image.writeStale(due));
    budget.refund(unreadable.length);
    const total = new Eviction();
    for (const slot of slots) {
      // A slot that was rewritten during the write is dirty again.
      const entry = dirty.has(slot) ? 0 : this.evictable(slot);
      if (entry !== 0) total.add(1, pages.moveToBacking(entry, placeOf(slot), Encoding.raw));
    }
    return total;
  }

  /** Holds aside the pages that a write is about to replace, since the old contents must stay if it fails. */
  private async rescue(slots: readonly number[]): Promise<void> {
    const pages = await this.readPlaces(slots);
    const checksums = slots.map((slot, index) =>
      this.parts.entries.get(this.entryOf(slot, pages[index]), Word.checksum),
    );
    for (const [index, page] of pages.entries()) {
      if (checksumOf(page) === checksums[index]) this.image.rescued.set(slots[index], page);
    }
  }

  /** Gives neighbouring slots pages that the image has. */
  private putInImage(firstSlot: number, checksums: readonly number[], cgroup: Cgroup): number[] {
    const folio = checksums.map((checksum, index) => ({
      ...placeOf(firstSlot + index),
      encoding: Encoding.raw,
      checksum,
    }));
    const entries = this.putBacked(folio, cgroup);
    for (const { slot } of folio) this.image.dirty.delete(slot);
    return entries;
  }

  private async readPlaces(slots: readonly number[]): Promise<Uint8Array[]> {
    return slots.length === 0 ? [] : this.health.call(() => this.store.read(slots.map(placeOf)));
  }

  /** The entry of a page that was just read. An inherited page gets one now, and with it a checksum. */
  private entryOf(slot: number, page: Uint8Array): number {
    const { slots, pages } = this.parts;
    if (!this.inherited.has(slot)) return slots.index.get(slot);
    const entry = pages.addBacked(placeOf(slot), Encoding.raw, checksumOf(page), slots.openAccount(this.homeCgroup()));
    slots.exchange(slot, entry);
    this.inherited.delete(slot);
    return entry;
  }

  /** Keeps a page that was just read in RAM too. It is as clean as it was. */
  private keep(slot: number, page: Uint8Array, account: Account): void {
    const { slots, entries, pages } = this.parts;
    const entry = unlessFaulty(() => pages.add(page, slot, account, entries.nowTick())) ?? -1;
    if (entry < 0) return;
    slots.exchange(slot, entry);
    this.image.rescued.delete(slot);
    // It may have come from the system's cache, and never have reached the disk.
    if (this.image.suspect.has(slot)) this.image.markStale(slot);
  }
}
