import type { BackingMemento, BackingStore, Placement, PlacementIndex } from '#backing';
import { Mutex, PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Core } from '../api/core.js';
import type { Slots } from './slots.js';
import { formOf, Kind, Word } from '../pages/entry-table.js';
import type { SlotSet } from './slot-set.js';
import { ZswapError } from '../errors.js';
import { unpack, type PackedPage } from '../pages/page-store.js';
import type { StoreResult } from '../refusal.js';
import { BackingHealth } from './backing-health.js';

/** How many pages one batch of writeback takes. They leave RAM in one go, which other requests have to wait for. */
export const BATCH_PAGES = 64;

/** What a batch of writeback achieved. */
export class Eviction {
  pageCount = 0;
  freedBytes = 0;
}

/** A device's pages below RAM. Subclasses decide how pages are laid in the store. */
export abstract class Tier<Store extends BackingStore = BackingStore> implements PlacementIndex {
  readonly health: BackingHealth;
  /** The slots whose page was in the store before we came, and has no entry yet. */
  readonly inherited: SlotSet | undefined;
  pagesRead = 0;
  pagesWritten = 0;

  /** One batch of writeback at a time, so that no page is in two. */
  protected readonly mutex = new Mutex();
  /** Not while the device is restored: a store must know all its old records before it takes new ones. */
  protected isRunning = false;

  constructor(
    protected readonly core: Core,
    protected readonly slots: Slots,
    readonly store: Store,
  ) {
    this.health = new BackingHealth(slots.deviceName, core.clock, core.log);
  }

  get metadataBytes(): number {
    return this.store.metadataBytes;
  }

  /** Whether background writeback should try this tier now. */
  get takesEvictions(): boolean {
    return this.isRunning && !this.health.isResting && this.slots.budget.remainingPages > 0;
  }

  open(memento: BackingMemento | undefined): Promise<void> {
    return this.store.open(this, memento);
  }

  /** Gives the slot a page that the store has had since before the restart, and returns its entry. */
  adopt(placement: Placement, encoding: number, checksum: number, cgroup: Cgroup): number {
    this.store.adopt(placement);
    const entry = this.createBacked(placement, encoding, checksum, cgroup);
    this.slots.put(placement.slot, entry);
    return entry;
  }

  /** Lets background writing begin. */
  start(): void {
    this.isRunning = true;
  }

  /** Moves pages out of RAM. `select` names their slots when it is this batch's turn. Throws if the store fails. */
  evict(select: () => number[]): Promise<Eviction> {
    return this.mutex.run(() => (this.isRunning ? this.evictSlots(select()) : new Eviction()));
  }

  /** Sends a folio that RAM refused straight to the store, whole or not at all. */
  async spill(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
    const pageCount = folio.length / PAGE_SIZE;
    if (!this.slots.budget.take(pageCount)) {
      return { reason: 'writeback_budget', message: `The writeback budget of ${this.slots.deviceName} is spent` };
    }
    try {
      await this.spillFolio(firstSlot, folio, cgroup);
      cgroup.heir.events.pswpout += pageCount;
      this.pagesWritten += pageCount;
      return undefined;
    } catch (error) {
      this.slots.budget.refund(pageCount);
      if (!isBackingFailure(error)) throw error;
      return { reason: error.reason, message: error.message };
    }
  }

  /** Reads the pages of these slots into their places in `target`, which starts at `firstSlot`. */
  abstract fetch(missing: readonly number[], firstSlot: number, target: Uint8Array): Promise<void>;

  /** Frees the stored copy of an entry that is going away. */
  release(entry: number): void {
    this.store.release(this.placementOf(entry));
  }

  /** The slot has a new page, or none. */
  abstract noteChanged(slot: number): void;

  /** Makes acknowledged pages durable, if the store is one that promises that. */
  abstract flush(): Promise<void> | undefined;

  /** Periodic upkeep. Throws if the store fails. */
  async maintain(): Promise<void> {
    if (!this.isRunning) return;
    await this.health.call(() => this.store.probe());
    this.health.noteReachable();
  }

  /** Ends background writing, and waits for the batch that is under way. */
  async stop(): Promise<void> {
    this.isRunning = false;
    await this.mutex.drained();
  }

  lengthAt(slot: number, location: number): number {
    const { entries } = this.core;
    const entry = this.slots.index.get(slot);
    const isThere = entry !== 0 && entries.kind(entry) === Kind.backed && entries.reference(entry) === location;
    return isThere ? entries.length(entry) : 0;
  }

  move(slot: number, from: number, to: number): boolean {
    if (this.lengthAt(slot, from) === 0) return false;
    this.slots.stateFile?.tryBeforeChange();
    const entry = this.slots.index.get(slot);
    this.core.entries.setContent(entry, this.core.entries.form(entry), to);
    return true;
  }

  placementOf(entry: number): Placement {
    const { entries } = this.core;
    return { slot: entries.get(entry, Word.slot), location: entries.reference(entry), length: entries.length(entry) };
  }

  /** Makes an entry, in no slot yet, for a page that only the store has. */
  protected createBacked(
    { slot, location, length }: Placement,
    encoding: number,
    checksum: number,
    cgroup: Cgroup,
  ): number {
    const { entries, accounts, contents } = this.core;
    const entry = entries.create(slot, accounts.open(this.slots, cgroup.heir).id, checksum, entries.nowTick());
    contents.attach(entry, formOf(Kind.backed, length, encoding), location);
    return entry;
  }

  protected abstract evictSlots(slots: readonly number[]): Promise<Eviction>;

  protected abstract spillFolio(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void>;

  /** The slot's entry if its page may leave RAM now, and otherwise 0. */
  protected evictable(slot: number): number {
    const { entries, accounts } = this.core;
    const entry = this.slots.index.get(slot);
    return entry !== 0 && entries.isInPool(entry) && accounts.of(entry).cgroup.mayWriteBack ? entry : 0;
  }

  protected completeEviction(entry: number, location: number, length: number, encoding: number, total: Eviction): void {
    const { cgroups, accounts, pages } = this.core;
    const chargedBefore = cgroups.root.chargedBytes;
    pages.moveToBacking(entry, location, length, encoding);
    accounts.of(entry).cgroup.events.zswpwb++;
    total.freedBytes += chargedBefore - cgroups.root.chargedBytes;
    total.pageCount++;
  }

  /** Checks and decodes what the store gave for an entry. */
  protected deliver(entry: number, stored: PackedPage, target: Uint8Array): void {
    const { entries, accounts, pages } = this.core;
    if (!unpack(stored, entries.get(entry, Word.checksum), target))
      throw pages.corruption(entry, 'in its backing store');
    entries.set(entry, Word.accessTick, entries.nowTick());
    accounts.of(entry).cgroup.events.pswpin++;
    this.pagesRead++;
  }
}

export function isBackingFailure(error: unknown): error is ZswapError & { reason: 'backing_full' | 'backing_failed' } {
  return error instanceof ZswapError && (error.reason === 'backing_full' || error.reason === 'backing_failed');
}
