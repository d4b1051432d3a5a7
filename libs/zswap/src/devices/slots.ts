import { BestFitAllocator, type SlotRun } from '#backing';
import { Pacer, type Clock } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Account, Accounts } from '../pages/accounts.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import { ENTRY_BYTES } from '../pages/entry-table.js';
import type { PageStore } from '../pages/page-store.js';
import type { Ledger } from './ledger.js';
import { INDEX_NODE_BYTES, type SlotIndex } from './slot-index.js';
import type { SlotSet } from './slot-set.js';

/** What the slots need of a backing store. */
export interface SlotBacking {
  /** The slots whose page was in the store before the device was opened, and has no entry yet. */
  readonly inherited: SlotSet | undefined;
  /** The slot has a new page, or none. */
  noteChanged(slot: number): void;
  /** The entry is going away. */
  release(entry: number): void;
}

/** The device's saved pages. They must be marked as out of date before a slot changes. */
export interface SavedCopy {
  /** Whether they still hold every page as it is now. */
  readonly hasSnapshot: boolean;
  /** Throws if that fails, since a crash would then bring old pages back. */
  beforeChange(): void;
  /** For a page that only moves in its backing store. An old copy would fail its checksum, so this never throws. */
  beforeMove(): void;
}

/** Which page each slot of a device holds. Every change is published first, and frees the old page last. */
export class Slots {
  count: number;
  backing: SlotBacking | undefined;
  savedCopy: SavedCopy | undefined;
  /** Only in shared memory. */
  ledger: Ledger | undefined;

  /** Mirrors which slots are free, from the first time that somebody asks for free ones. */
  private freeSlots: BestFitAllocator | undefined;

  constructor(
    readonly index: SlotIndex,
    readonly usage: DeviceUsage,
    private readonly accounts: Accounts,
    private readonly pages: PageStore,
    private readonly clock: Clock,
  ) {
    this.count = index.slotCount;
  }

  get metadataBytes(): number {
    return this.freeSlots?.metadataBytes ?? 0;
  }

  /** What its pages take of the tables that all devices share. */
  get tableBytes(): number {
    return this.index.size * ENTRY_BYTES + this.index.nodeCount * INDEX_NODE_BYTES;
  }

  /** @param inheritedRuns those of the new slots that have a page in the backing store already */
  grow(count: number, inheritedRuns: readonly SlotRun[]): void {
    this.index.grow(count);
    this.backing?.inherited?.grow(count);
    this.freeSlots?.grow(count);
    this.count = count;
    for (const { firstSlot, slotCount } of inheritedRuns) {
      this.backing?.inherited?.addRun(firstSlot, slotCount);
      this.freeSlots?.reserve(firstSlot, slotCount);
    }
  }

  /** The account for the cgroup's new pages on this device. Throws if there are too many accounts. */
  openAccount(cgroup: Cgroup): Account {
    return this.accounts.open(this.usage, cgroup.heir);
  }

  /** Makes the entry the slot's page, and frees the old one. */
  put(slot: number, entry: number): void {
    this.publish(slot, [entry]);
    this.show(slot, entry);
  }

  /** The commit point of a folio: from here on, a kill leaves all of its entries. `show` must follow for each. */
  publish(firstSlot: number, entries: readonly number[]): void {
    this.ledger?.commit(
      entries,
      entries.map((_, index) => this.index.get(firstSlot + index)),
    );
  }

  /** Gives the slot another entry for the page that it has, which is no change to the device. */
  exchange(slot: number, entry: number): void {
    this.publish(slot, [entry]);
    const previous = this.index.swap(slot, entry);
    if (previous !== 0) this.pages.remove(previous);
  }

  /** Puts a published entry in its slot, and frees the old one. */
  show(slot: number, entry: number): void {
    const previous = this.index.swap(slot, entry);
    if (previous !== 0) this.dispose(previous);
    else this.freeSlots?.reserve(slot, 1);
    this.backing?.noteChanged(slot);
  }

  /** Empties a slot that holds a page. */
  clear(slot: number): void {
    const entry = this.index.get(slot);
    if (entry !== 0) {
      this.ledger?.commit([], [entry]);
      this.index.delete(slot);
      this.dispose(entry);
    }
    this.freeSlots?.free(slot, 1);
    this.backing?.noteChanged(slot);
  }

  holdsPage(slot: number): boolean {
    return this.index.get(slot) !== 0 || (this.backing?.inherited?.has(slot) ?? false);
  }

  /** The first slot from `from` on that holds a page, or `Infinity`. */
  nextUsed(from: number): number {
    return Math.min(this.index.next(from), this.backing?.inherited?.next(from) ?? Infinity);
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
    const pacer = new Pacer(this.clock);
    for (let slot = this.index.next(from), step = 1; slot < endSlot; slot = this.index.next(slot + 1), step++) {
      if (visit(this.index.get(slot), slot)) return slot + 1;
      if (step % 64 === 0 && pacer.due) await pacer.pause();
    }
    return Infinity;
  }

  /** Frees every entry and tells the backing store nothing, for a device that is gone. */
  async abandon(): Promise<void> {
    await this.scan(0, Infinity, (entry, slot) => {
      this.ledger?.commit([], [entry]);
      this.index.delete(slot);
      this.pages.remove(entry);
      return false;
    });
  }

  private dispose(entry: number): void {
    this.backing?.release(entry);
    this.pages.remove(entry);
  }

  private mapFreeSlots(): BestFitAllocator {
    const freeSlots = new BestFitAllocator(this.count);
    for (let first = this.nextUsed(0), end = first; first < Infinity; first = end = this.nextUsed(end)) {
      while (end < this.count && this.holdsPage(end)) end++;
      freeSlots.reserve(first, end - first);
    }
    return freeSlots;
  }
}
