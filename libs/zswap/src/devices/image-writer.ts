// What an image lacks, slot by slot:
//
//   dirty      the page is in RAM, and the image has something else
//   erased     the slot is zeros, and the image has something else
//   allocated  the slot is zeros, and has room in the image all the same, until it is trimmed
//   rescued    a failed write may have damaged the only copy, so the page is held aside; the slot is dirty too
//   suspect    a sync or a write failed, and RAM lacks the page; only its checksum can tell whether the image has it
//
// Whatever changes the image holds the mutex, so two writes to one place never overtake each other. A slot stops being
// dirty when its write begins, and is marked again if the write fails. So "not dirty" is only true under the mutex.
import type { BackingRecord, InPlaceStore, SlotRun } from '#backing';
import { Mutex, Pacer, PAGE_SIZE, sharedRuns, type RecordTable } from '#system';
import { checksumOf } from '../codecs/packed-page.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import { Kind, Word } from '../pages/entry-table.js';
import { BATCH_PAGES, type LinkParts } from './link-parts.js';
import { SlotSet } from './slot-set.js';

/** Erasing needs no data, so a batch can take many more slots than pages. */
const BATCH_SLOTS = 1024;

/** Brings an image up to date with its device, and makes that durable. */
export class ImageWriter {
  readonly dirty: SlotSet;
  readonly erased: SlotSet;
  readonly suspect: SlotSet;
  /** Holds one folio at most: the next spill writes these first. */
  readonly rescued = new Map<number, Uint8Array>();

  private readonly allocated: SlotSet;
  /** In shared memory: the published trims, which the image may still lack. */
  private trims: number[] = [];
  private isHoldingAside = false;
  private isRewriteDue = false;
  /** One pass over the stale slots at a time. */
  private readonly passes = new Mutex();

  /** Costs in proportion to the dirty pages. */
  readonly flush = sharedRuns(() => this.writeAndSync(), this.passes);

  constructor(
    private readonly parts: LinkParts,
    private readonly store: InPlaceStore,
    readonly path: string,
    nodes: RecordTable,
    private readonly mutex: Mutex,
    private readonly countWritten: (pageCount: number) => void,
  ) {
    const sets = Array.from({ length: 4 }, () => new SlotSet(nodes, parts.slots.count));
    [this.dirty, this.erased, this.suspect, this.allocated] = sets;
  }

  /** Readies the image for a device of this many slots. Resolves to those of the new ones that hold data. */
  async extend(slotCount: number): Promise<SlotRun[]> {
    const runs = await this.parts.health.watch(() => this.store.extend(slotCount * PAGE_SIZE));
    for (const set of [this.dirty, this.erased, this.suspect, this.allocated]) set.grow(slotCount);
    return runs;
  }

  markStale(slot: number): void {
    const isZero = this.isZero(slot);
    (isZero ? this.erased : this.dirty).add(slot);
    (isZero ? this.dirty : this.erased).delete(slot);
    this.suspect.delete(slot);
    this.allocated.delete(slot);
  }

  /** The image may have anything in this slot, until that is written again. */
  markDamaged(slot: number): void {
    if (this.isOnlyInImage(slot) && !this.rescued.has(slot)) this.suspect.add(slot);
    else this.markStale(slot);
  }

  isOnlyInImage(slot: number): boolean {
    const entry = this.parts.slots.index.get(slot);
    return entry === 0 ? !this.isZero(slot) : this.parts.entries.isBacked(entry);
  }

  /** Reads the page that a dirty slot should have. Throws if that is damaged. */
  readDirty(slot: number, target: Uint8Array): void {
    const page = this.rescued.get(slot);
    if (page) target.set(page);
    else this.parts.pages.read(this.parts.slots.index.get(slot), target);
  }

  /** Writes what should not wait for a flush: rescued pages, erasures, and what a failed sync may have lost. */
  catchUp(isStopped: () => boolean): Promise<void> {
    return this.passes.run(async () => {
      const trimCount = this.trims.length;
      if (!isStopped()) await this.mutex.run(() => this.writeRescued());
      const { isRewriteDue } = this;
      await this.writeAll(isRewriteDue ? [this.dirty, this.erased] : [this.erased], isStopped);
      if (isRewriteDue) this.isRewriteDue = false;
      if (!isStopped()) this.dropTrims(trimCount);
    });
  }

  /** Resolves when the flushes and the catching up that were asked for so far have ended, well or badly. */
  settled(): Promise<void> {
    return this.passes.drained();
  }

  /** Learns from the store which slots a failed sync may have lost. Those that RAM still has are written again. */
  distrust(): void {
    for (const { firstSlot, slotCount } of this.store.doubtfulRuns()) {
      for (let slot = firstSlot; slot < firstSlot + slotCount; slot++) {
        this.markDamaged(slot);
        this.isRewriteDue ||= this.dirty.has(slot);
      }
    }
  }

  /** Erases the slots of the range that are zeros, so that they keep their room in the image, or get some. */
  async allocate(firstSlot: number, slotCount: number): Promise<void> {
    const endSlot = firstSlot + slotCount;
    for (let from = firstSlot; from < endSlot; from += BATCH_SLOTS) {
      await this.mutex.run(async () => {
        const batch = Array.from({ length: Math.min(BATCH_SLOTS, endSlot - from) }, (_, index) => from + index);
        const zeros = batch.filter((slot) => this.isZero(slot));
        for (const slot of zeros) this.erased.delete(slot);
        await this.change(zeros, () => this.erase(zeros, true));
        for (const slot of zeros) this.allocated.add(slot);
      });
    }
  }

  /** Has the room that `allocate` took in the range given back. */
  deallocate(firstSlot: number, slotCount: number): Promise<void> | undefined {
    const endSlot = firstSlot + slotCount;
    const pacer = new Pacer(this.parts.clock);
    const goOn = async (): Promise<void> => {
      for (let slot = this.allocated.next(firstSlot); slot < endSlot; slot = this.allocated.next(slot)) {
        this.markStale(slot);
        if (pacer.due) await pacer.pause();
      }
    };
    return this.allocated.next(firstSlot) < endSlot ? goOn() : undefined;
  }

  async writeRescued(): Promise<void> {
    await this.writeStale([...this.rescued.keys()]);
    if (!this.isHoldingAside || this.rescued.size > 0) return;
    this.parts.slots.ledger?.holdAside(this.rescued);
    this.isHoldingAside = false;
  }

  /** To be called before slots are emptied. A kill would otherwise bring back what the image has there. */
  beforeTrim(firstSlot: number, slotCount: number): void {
    const trim = this.parts.slots.ledger?.noteTrim(firstSlot, slotCount);
    if (trim) this.trims.push(trim);
  }

  /** To be called before a spill, once its old pages are rescued. A kill in the middle then leaves all as it was. */
  beforeOverwrite(firstSlot: number, slotCount: number): void {
    const { ledger, index } = this.parts.slots;
    if (!ledger) return;
    if (this.rescued.size > 0) ledger.holdAside(this.rescued);
    this.isHoldingAside ||= this.rescued.size > 0;
    for (let slot = firstSlot; slot < firstSlot + slotCount; slot++) {
      if (index.get(slot) === 0) return this.beforeTrim(firstSlot, slotCount);
    }
  }

  /** Takes up the trims and the rescued pages of a killed process, once its entries are in their slots. */
  recover(trims: readonly number[], rescued: Iterable<[number, Uint8Array]>, inherited: SlotSet): void {
    const { entries, slots } = this.parts;
    this.trims = [...trims];
    for (const trim of trims) {
      const firstSlot = entries.get(trim, Word.slot);
      const endSlot = firstSlot + entries.get(trim, Word.checksum);
      for (let slot = inherited.next(firstSlot); slot < endSlot; slot = inherited.next(slot)) slots.clear(slot);
    }
    for (const [slot, page] of rescued) {
      const entry = slot < slots.count ? slots.index.get(slot) : 0;
      if (entry === 0 || !entries.isBacked(entry) || checksumOf(page) !== entries.get(entry, Word.checksum)) continue;
      this.rescued.set(slot, page);
      this.markStale(slot);
    }
    this.isHoldingAside = true;
  }

  /** Withdraws the oldest trims: the image has them, or the device is going away. */
  dropTrims(count = Infinity): void {
    for (const trim of this.trims.splice(0, count)) this.parts.slots.ledger?.dropTrim(trim);
  }

  /** Writes or erases those of the slots that need it. Returns the ones that stay dirty as their page is unreadable. */
  async writeStale(slots: readonly number[]): Promise<number[]> {
    const { records, holes, damaged } = await this.gather(slots);
    if (records.length + holes.length === 0) return damaged;
    const written = records.map(({ slot }) => slot);
    await this.change([...written, ...holes], async () => {
      if (records.length > 0) await this.parts.health.call(() => this.store.write(records));
      await this.erase(holes, false);
    });
    for (const slot of written) if (!this.dirty.has(slot)) this.rescued.delete(slot);
    this.countWritten(records.length);
    return damaged;
  }

  /** Runs a change of these slots in the image. If it fails, they count as damaged. */
  async change(slots: readonly number[], apply: () => Promise<unknown>): Promise<void> {
    try {
      await apply();
    } catch (error) {
      for (const slot of slots) this.markDamaged(slot);
      throw error;
    }
  }

  private async erase(slots: readonly number[], keepAllocated: boolean): Promise<void> {
    for (let first = 0, end = 1; first < slots.length; first = end++) {
      while (slots[end] === slots[end - 1] + 1) end++;
      await this.parts.health.call(() => this.store.erase(slots[first], end - first, { keepAllocated }));
    }
  }

  private async writeAndSync(): Promise<void> {
    try {
      // Both kinds in one pass, since a slot can change from one to the other while the flush runs.
      await this.writeAll([this.dirty, this.erased]);
    } finally {
      await this.sync();
    }
  }

  private async sync(): Promise<void> {
    try {
      await this.parts.health.call(() => this.store.sync());
    } catch (error) {
      this.distrust();
      throw error;
    }
  }

  /** One pass in slot order over the members of these sets, a batch at a time. */
  private async writeAll(sets: readonly SlotSet[], isStopped = () => false): Promise<void> {
    const next = (from: number): number => Math.min(...sets.map((set) => set.next(from)));
    let damagedSlot: number | undefined;
    const writeBatch = async (from: number): Promise<number> => {
      const batch: number[] = [];
      let slot = next(from);
      for (let pageCount = 0; slot < Infinity && pageCount < BATCH_PAGES; slot = next(slot + 1)) {
        if (batch.length === BATCH_SLOTS) break;
        batch.push(slot);
        if (this.dirty.has(slot)) pageCount++;
      }
      const [damaged] = await this.writeStale(batch);
      damagedSlot ??= damaged;
      return slot;
    };
    for (let from = 0; from < Infinity && !isStopped();) from = await this.mutex.run(() => writeBatch(from));
    if (damagedSlot !== undefined) {
      throw new ZswapError(
        'corrupt_page',
        `Page ${damagedSlot} of ${this.parts.slots.usage.deviceName} is damaged in RAM`,
      );
    }
  }

  private async gather(
    slots: readonly number[],
  ): Promise<{ records: BackingRecord[]; holes: number[]; damaged: number[] }> {
    const pacer = new Pacer(this.parts.clock);
    const records: BackingRecord[] = [];
    const [holes, damaged]: number[][] = [[], []];
    for (const slot of slots) {
      if (pacer.due) await pacer.pause();
      if (this.erased.has(slot)) {
        holes.push(slot);
        this.erased.delete(slot);
      } else if (this.dirty.has(slot)) {
        const data = Buffer.allocUnsafe(PAGE_SIZE);
        if (!unlessFaulty(() => (this.readDirty(slot, data), true))) damaged.push(slot);
        else {
          records.push({ slot, data });
          this.dirty.delete(slot);
        }
      }
    }
    return { records, holes, damaged };
  }

  private isZero(slot: number): boolean {
    const { entries } = this.parts;
    const entry = this.parts.slots.index.get(slot);
    if (entry === 0) return !this.parts.slots.holdsPage(slot);
    const isSameFilled = entries.kind(entry) === Kind.sameFilled;
    return isSameFilled && (entries.get(entry, Word.fillLow) | entries.get(entry, Word.fillHigh)) === 0;
  }
}
