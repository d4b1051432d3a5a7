import type { BackingRecord, Placement } from '#backing';
import { Pacer, PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import { checksumOf, type PackedPage } from '../codecs/packed-page.js';
import { unlessFaulty } from '../errors.js';
import type { Account } from '../pages/accounts.js';
import { copyOf, pageOf } from '../pages/folio.js';
import { BackingLink, Eviction } from './backing-link.js';
import type { Promoter } from './promoter.js';

type Outgoing = BackingRecord & PackedPage;

/** The link to a store that takes compressed pages and puts each copy in a new place: a swap file, or Redis. */
export class PackedLink extends BackingLink {
  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array, promoter: Promoter): Promise<void> {
    const { slots, entries, pages, clock } = this.parts;
    const backed = missing.map((slot) => slots.index.get(slot));
    const records = await this.health.call(() => this.store.read(backed.map((entry) => this.placementOf(entry))));
    const pacer = new Pacer(clock);
    for (const [index, entry] of backed.entries()) {
      if (pacer.due) await pacer.pause();
      const stored = { data: records[index], encoding: entries.encoding(entry) };
      const page = pageOf(target, missing[index] - firstSlot);
      const ageSeconds = entries.ageSeconds(entry, entries.nowTick());
      pages.readBacked(entry, stored, page);
      this.pagesRead++;
      promoter.afterPackedRead(entry, ageSeconds, (account) => this.bringBack(missing[index], page, account));
    }
  }

  async spill(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void> {
    const { pages, clock } = this.parts;
    const pacer = new Pacer(clock);
    const batch: (Outgoing & { checksum: number })[] = [];
    for (let index = 0; index < folio.length / PAGE_SIZE; index++) {
      if (pacer.due) await pacer.pause();
      const page = pageOf(folio, index);
      const { data, encoding } = pages.compress(page);
      batch.push({ slot: firstSlot + index, data: copyOf(data), encoding, checksum: checksumOf(page) });
    }
    const placements = await this.write(batch);
    try {
      this.putBacked(
        batch.map(({ encoding, checksum }, index) => ({ ...placements[index], encoding, checksum })),
        cgroup,
      );
    } catch (error) {
      for (const placement of placements) this.store.release(placement);
      throw error;
    }
  }

  noteChanged(): void {
    // The store never holds a copy that an entry does not name.
  }

  flush(): undefined {
    return undefined;
  }

  protected evictSlots(slots: readonly number[]): Promise<Eviction> {
    const { entries, pages } = this.parts;
    return entries.watching(async (alive) => {
      const batch = await this.gather(slots, alive);
      const total = new Eviction();
      if (batch.length === 0) return total;
      const placements = await this.awaitBatch(batch.length, this.write(batch));
      for (const [index, { entry, encoding }] of batch.entries()) {
        // The slot may have been rewritten during the write; the copy in the store is then the stale one.
        if (alive.has(entry)) total.add(1, pages.moveToBacking(entry, placements[index], encoding));
        else this.store.release(placements[index]);
      }
      return total;
    });
  }

  /** Moves a page that was just read to RAM. Its record is released last, when the new entry is published. */
  private bringBack(slot: number, page: Uint8Array, account: Account): boolean {
    const { slots, entries, pages, budget } = this.parts;
    // The saved pages name this record. Mere reads must not cost the device its wholeness after a power cut.
    if (slots.savedCopy?.hasSnapshot) return false;
    // A page that could not leave again would hold room that a store may need.
    if (!this.takesEvictions || !account.cgroup.mayWriteBack || budget.remainingPages < budget.limitPages / 2)
      return false;
    const entry = unlessFaulty(() => pages.add(page, slot, account, entries.nowTick())) ?? -1;
    if (entry >= 0) slots.put(slot, entry);
    return entry >= 0;
  }

  private async write(batch: readonly Outgoing[]): Promise<Placement[]> {
    const placed = (locations: number[]): Placement[] =>
      batch.map(({ slot, data }, index) => ({ slot, location: locations[index], length: data.length }));
    const undo = (locations: number[]): void => placed(locations).forEach((placement) => this.store.release(placement));
    const locations = await this.health.call(() => this.store.write(batch), undo);
    this.pagesWritten += batch.length;
    return placed(locations);
  }

  private async gather(slots: readonly number[], alive: Set<number>): Promise<(Outgoing & { entry: number })[]> {
    const { pages, budget, counters, clock } = this.parts;
    const pacer = new Pacer(clock);
    const batch: (Outgoing & { entry: number })[] = [];
    // An id that is freed and reused during a pause would otherwise make the older record look alive again.
    const seen = new Set<number>();
    for (const slot of slots) {
      if (pacer.due) await pacer.pause();
      const entry = this.evictable(slot);
      if (entry === 0 || seen.has(entry)) continue;
      const packed = unlessFaulty(() => pages.pack(entry));
      if (!packed) counters.rejectReclaimFail++;
      else if (!budget.take(1)) break;
      else {
        batch.push({ slot, entry, data: packed.data, encoding: packed.encoding });
        seen.add(entry);
        alive.add(entry);
      }
    }
    return batch;
  }
}
