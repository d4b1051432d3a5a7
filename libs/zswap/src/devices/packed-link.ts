import type { BackingRecord } from '#backing';
import { Pacer, PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import { unlessFaulty } from '../errors.js';
import { checksumOf } from '../pages/contents.js';
import { copyOf, pageOf } from '../pages/folio.js';
import type { PackedPage } from '../pages/page-store.js';
import { Eviction, Tier } from './backing-link.js';

type Outgoing = BackingRecord & PackedPage;

/** A tier whose store takes compressed pages and puts each copy in a new place: a swap file, or Redis. */
export class PackedTier extends Tier {
  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array): Promise<void> {
    const backed = missing.map((slot) => this.slots.index.get(slot));
    const records = await this.health.call(() => this.store.read(backed.map((entry) => this.placementOf(entry))));
    const pacer = new Pacer(this.core.clock);
    for (const [index, entry] of backed.entries()) {
      if (pacer.due) await pacer.pause();
      const stored = { data: records[index], encoding: this.core.entries.encoding(entry) };
      this.deliver(entry, stored, pageOf(target, missing[index] - firstSlot));
    }
  }

  noteChanged(): void {
    // The store never holds a copy that an entry does not name.
  }

  flush(): undefined {
    return undefined;
  }

  protected evictSlots(slots: readonly number[]): Promise<Eviction> {
    return this.core.entries.watching(async (alive) => {
      const batch = await this.gather(slots, alive);
      const total = new Eviction();
      if (batch.length === 0) return total;
      const locations = await this.health
        .call(() => this.store.write(batch))
        .catch((error: unknown) => {
          this.slots.budget.refund(batch.length);
          this.core.counters.rejectReclaimFail += batch.length;
          throw error;
        });
      this.pagesWritten += batch.length;
      for (const [index, { slot, entry, data, encoding }] of batch.entries()) {
        // The slot may have been rewritten during the write; the copy in the store is then the stale one.
        if (alive.has(entry)) this.completeEviction(entry, locations[index], data.length, encoding, total);
        else this.store.release({ slot, location: locations[index], length: data.length });
      }
      return total;
    });
  }

  protected async spillFolio(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<void> {
    const pacer = new Pacer(this.core.clock);
    const batch: (Outgoing & { checksum: number })[] = [];
    for (let index = 0; index < folio.length / PAGE_SIZE; index++) {
      if (pacer.due) await pacer.pause();
      const page = pageOf(folio, index);
      const { data, encoding } = this.core.pages.compress(page);
      batch.push({ slot: firstSlot + index, data: copyOf(data), encoding, checksum: checksumOf(page) });
    }
    const locations = await this.health.call(() => this.store.write(batch));
    const placements = batch.map(({ slot, data }, index) => ({
      slot,
      location: locations[index],
      length: data.length,
    }));
    try {
      this.core.accounts.open(this.slots, cgroup.heir);
    } catch (error) {
      for (const placement of placements) this.store.release(placement);
      throw error;
    }
    for (const [index, { slot, encoding, checksum }] of batch.entries()) {
      this.slots.put(slot, this.createBacked(placements[index], encoding, checksum, cgroup));
    }
  }

  private async gather(slots: readonly number[], alive: Set<number>): Promise<(Outgoing & { entry: number })[]> {
    const pacer = new Pacer(this.core.clock);
    const batch: (Outgoing & { entry: number })[] = [];
    // An id that is freed and reused during a pause would otherwise make the older record look alive again.
    const seen = new Set<number>();
    for (const slot of slots) {
      if (pacer.due) await pacer.pause();
      const entry = this.evictable(slot);
      if (entry === 0 || seen.has(entry)) continue;
      const packed = unlessFaulty(() => this.core.pages.pack(entry));
      if (!packed) this.core.counters.rejectReclaimFail++;
      else if (!this.slots.budget.take(1)) break;
      else {
        batch.push({ slot, entry, data: packed.data, encoding: packed.encoding });
        seen.add(entry);
        alive.add(entry);
      }
    }
    return batch;
  }
}
