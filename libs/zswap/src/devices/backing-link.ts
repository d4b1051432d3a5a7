import type { BackingMemento, BackingStore, Placement, PlacementIndex } from '#backing';
import { Mutex } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Serial } from '../cipher/record-cipher.js';
import { Word } from '../pages/entry-table.js';
import type { StoredRecord } from '../pages/page-store.js';
import type { BackingHealth } from './backing-health.js';
import type { ImageWriter } from './image-writer.js';
import type { LinkParts } from './link-parts.js';
import type { Promoter } from './promoter.js';
import type { SlotSet } from './slot-set.js';
import type { SlotBacking } from './slots.js';

/** What a batch of writeback achieved. */
export class Eviction {
  pageCount = 0;
  freedBytes = 0;

  add(pageCount: number, freedBytes: number): void {
    this.pageCount += pageCount;
    this.freedBytes += freedBytes;
  }
}

export type BackedPage = StoredRecord & { readonly encoding: number; readonly checksum: number };

/** Moves one device's pages to its backing store and back. Subclasses know how the store lays them out. */
export abstract class BackingLink<Store extends BackingStore = BackingStore> implements PlacementIndex, SlotBacking {
  readonly health: BackingHealth;
  readonly inherited: SlotSet | undefined;
  /** If the store is an image: what that still lacks. */
  readonly image: ImageWriter | undefined;
  pagesRead = 0;
  pagesWritten = 0;

  /** One batch of writeback at a time, so that no page is in two. */
  protected readonly mutex = new Mutex();
  /** False while the device is restored: a store must know all its old records before it takes new ones. */
  protected isRunning = false;

  constructor(
    protected readonly parts: LinkParts,
    readonly store: Store,
  ) {
    this.health = parts.health;
  }

  get metadataBytes(): number {
    return this.store.metadataBytes;
  }

  /** Whether pages could leave RAM through this link now. */
  get takesEvictions(): boolean {
    return this.isRunning && !this.health.isResting && this.parts.budget.remainingPages > 0;
  }

  open(memento: BackingMemento | undefined): Promise<void> {
    const undo = (): Promise<void> => this.store.close({ discard: false });
    return this.health.watch(() => this.store.open(this, memento), undo);
  }

  /** Does not wait for a store that hangs. It is told all the same, so that it lets go when it wakes. */
  async close(discard: boolean): Promise<void> {
    const closing = this.store.close({ discard });
    closing.catch(() => undefined);
    try {
      await this.health.outlast(this.health.watch(() => closing));
    } finally {
      this.health.abandonCalls();
    }
  }

  /** Gives the slot a page that the store has had since before the restart, and returns its entry. */
  adopt(placement: StoredRecord, encoding: number, checksum: number, cgroup: Cgroup): number {
    this.store.adopt(placement);
    return this.putBacked([{ ...placement, encoding, checksum }], cgroup)[0];
  }

  /** Takes up an entry that a killed process left, once it is in its slot. Throws if the store cannot have its page. */
  recover(entry: number): void {
    if (this.parts.entries.isBacked(entry)) this.store.adopt(this.placementOf(entry));
  }

  /** Lets background writing begin. */
  start(): void {
    this.isRunning = true;
  }

  /** Moves pages out of RAM. `select` names their slots when it is this batch's turn. Throws if the store fails. */
  evict(select: () => number[]): Promise<Eviction> {
    return this.mutex.run(() => (this.isRunning ? this.evictSlots(select()) : new Eviction()));
  }

  /** Sends a folio straight to the store, whole or not at all. Throws if the store fails. */
  abstract spill(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void>;

  /** Reads the pages of these slots into their places in `target`, which starts at `firstSlot`. */
  abstract fetch(missing: readonly number[], firstSlot: number, target: Uint8Array, promoter: Promoter): Promise<void>;

  release(entry: number): void {
    if (this.parts.entries.isBacked(entry)) this.store.release(this.placementOf(entry));
  }

  abstract noteChanged(slot: number): void;

  /** Makes acknowledged pages durable, if the store is one that promises that. */
  abstract flush(): Promise<void> | undefined;

  /** Encrypts the plain records, erases the dead ones, and resolves to how many it has encrypted. An image stays plain. */
  async encryptStore(): Promise<number> {
    return 0;
  }

  /** Periodic upkeep. Throws if the store fails. */
  async maintain(): Promise<void> {
    if (!this.isRunning) return;
    try {
      await this.health.watch(() => this.store.probe());
      this.health.noteReachable();
    } catch (cause) {
      // A close does not wait for a probe, and may be what made it fail.
      if (this.isRunning) throw this.health.noteFailure(cause);
    }
  }

  /** Ends background writing, and waits for the batch that is under way. */
  async stop(): Promise<void> {
    this.isRunning = false;
    await this.mutex.drained();
  }

  lengthAt(slot: number, location: number): number {
    const { entries, slots } = this.parts;
    const entry = slots.index.get(slot);
    return entry !== 0 && entries.isBacked(entry) && entries.reference(entry) === location ? entries.length(entry) : 0;
  }

  move(slot: number, from: number, to: number): boolean {
    const { entries, slots } = this.parts;
    if (this.lengthAt(slot, from) === 0) return false;
    slots.savedCopy?.beforeMove();
    const entry = slots.index.get(slot);
    entries.setContent(entry, entries.form(entry), to);
    return true;
  }

  placementOf(entry: number): Placement {
    const { entries } = this.parts;
    return { slot: entries.get(entry, Word.slot), location: entries.reference(entry), length: entries.length(entry) };
  }

  /** The packed page in a record, which is plain unless it has a serial. Nothing if it does not decrypt. */
  packedIn(record: Uint8Array, slot: number, serial: Serial | undefined): Uint8Array | undefined {
    return serial ? this.parts.cipher?.decrypt(slot, serial, record) : record;
  }

  protected abstract evictSlots(slots: readonly number[]): Promise<Eviction>;

  /** Gives neighbouring slots pages that only the store has: all of them, or none if this throws. */
  protected putBacked(folio: readonly BackedPage[], cgroup: Cgroup): number[] {
    const { pages, slots } = this.parts;
    const account = slots.openAccount(cgroup);
    const entries: number[] = [];
    try {
      for (const page of folio) entries.push(pages.addBacked(page, page.encoding, page.checksum, account));
    } catch (error) {
      for (const entry of entries) pages.remove(entry);
      throw error;
    }
    slots.publish(folio[0].slot, entries);
    entries.forEach((entry, index) => slots.show(folio[index].slot, entry));
    return entries;
  }

  /** The slot's entry if its page may leave RAM now, and otherwise 0. */
  protected evictable(slot: number): number {
    const entry = this.parts.slots.index.get(slot);
    return entry !== 0 && this.parts.pages.mayLeaveRam(entry) ? entry : 0;
  }

  /** Waits for the write of a batch that was taken from the budget. A failed one costs none of the budget. */
  protected async awaitBatch<T>(pageCount: number, writing: Promise<T>): Promise<T> {
    try {
      return await writing;
    } catch (error) {
      this.parts.budget.refund(pageCount);
      this.parts.counters.rejectReclaimFail += pageCount;
      throw error;
    }
  }
}
