import type { BackingRecord } from '#backing';
import { grown, Pacer, PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Serial } from '../cipher/record-cipher.js';
import { checksumOf, type PackedPage } from '../codecs/packed-page.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import type { Account } from '../pages/accounts.js';
import { copyOf, pageOf } from '../pages/folio.js';
import type { StoredRecord } from '../pages/page-store.js';
import { BackingLink, Eviction } from './backing-link.js';
import { BATCH_PAGES } from './link-parts.js';
import type { Promoter } from './promoter.js';

type Outgoing = BackingRecord & PackedPage & { readonly serial?: Serial };

/** The link to a store that takes compressed pages and puts each copy in a new place: a swap file, or Redis. */
export class PackedLink extends BackingLink {
  async fetch(missing: readonly number[], firstSlot: number, target: Uint8Array, promoter: Promoter): Promise<void> {
    const { slots, entries, pages, clock } = this.parts;
    const backed = missing.map((slot) => slots.index.get(slot));
    // A plain record may be replaced by an encrypted one during the read.
    const serials = backed.map((entry) => entries.serial(entry));
    const records = await this.read(backed);
    const pacer = new Pacer(clock);
    for (const [index, entry] of backed.entries()) {
      if (pacer.due) await pacer.pause();
      const data = this.packedIn(records[index], missing[index], serials[index]);
      const page = pageOf(target, missing[index] - firstSlot);
      const ageSeconds = entries.ageSeconds(entry, entries.nowTick());
      pages.readBacked(entry, data && { data, encoding: entries.encoding(entry) }, page);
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
      batch.push({ ...this.outgoing(firstSlot + index, { data: copyOf(data), encoding }), checksum: checksumOf(page) });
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

  override async encryptStore(): Promise<number> {
    const { slots, entries } = this.parts;
    let encryptedPages = 0;
    for (let from = 0; from < Infinity;) {
      await this.inTurn(() =>
        entries.watching(async (plain) => {
          const gather = (entry: number): boolean =>
            entries.isBacked(entry) && !entries.isEncrypted(entry) && plain.add(entry).size === BATCH_PAGES;
          from = await slots.scan(from, Infinity, gather);
          encryptedPages += await this.encryptRecords(plain);
        }),
      );
    }
    await this.scrub();
    return encryptedPages;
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

  /** Gives the entries encrypted copies of their records. One that is freed meanwhile leaves `alive`. */
  private async encryptRecords(alive: Set<number>): Promise<number> {
    const { slots, entries, pages, clock } = this.parts;
    const plain = [...alive];
    if (plain.length === 0) return 0;
    const records = await this.read(plain);
    const pacer = new Pacer(clock);
    const batch: (Outgoing & { entry: number })[] = [];
    for (const [index, entry] of plain.entries()) {
      if (pacer.due) await pacer.pause();
      if (!alive.has(entry)) continue;
      const packed = { data: records[index], encoding: entries.encoding(entry) };
      // The copy is about to become the only one, so a bad read must not make it.
      if (pages.isPageOf(entry, packed)) batch.push({ ...this.outgoing(this.placementOf(entry).slot, packed), entry });
    }
    if (batch.length === 0) return 0;
    slots.savedCopy?.beforeChange();
    const copies = await this.write(batch);
    for (const [index, { entry }] of batch.entries()) {
      const unneeded = alive.has(entry) ? this.placementOf(entry) : copies[index];
      if (alive.has(entry)) pages.moveToEncrypted(entry, copies[index]);
      this.store.release(unneeded);
    }
    return batch.filter(({ entry }) => alive.has(entry)).length;
  }

  /** Has the store erase its dead records. Throws if a live one is still plain. */
  private async scrub(): Promise<void> {
    const { slots, entries, clock } = this.parts;
    let locations = new Float64Array(0);
    let [count, plainPages] = [0, 0];
    await slots.scan(0, Infinity, (entry) => {
      if (!entries.isBacked(entry)) return false;
      if (!entries.isEncrypted(entry)) plainPages++;
      locations = grown(locations, count + 1);
      locations[count++] = entries.reference(entry);
      return false;
    });
    // The scan of a device that is being removed misses records.
    const steps = await this.inTurn(async () => this.store.scrub?.(locations.subarray(0, count)));
    while (steps && !(await this.inTurn(() => this.health.call(() => steps.next()))).done) await clock.nextTurn();
    if (plainPages === 0) return;
    const damage = `${plainPages} pages of ${slots.usage.deviceName} are damaged in its backing store, and stay plain`;
    throw new ZswapError('corrupt_page', `${damage}. Overwrite or trim them, and encrypt again`);
  }

  /** Runs a step of long work between two batches of writeback, where a stop can come too. */
  private inTurn<T>(step: () => Promise<T>): Promise<T> {
    return this.mutex.run(async () => {
      if (this.isRunning) return step();
      throw new ZswapError('closed', `Device ${this.parts.slots.usage.deviceName} is closed`);
    });
  }

  private outgoing(slot: number, { data, encoding }: PackedPage): Outgoing {
    const encrypted = this.parts.cipher?.encrypt(slot, data);
    return { slot, encoding, data: encrypted?.data ?? data, serial: encrypted?.serial };
  }

  private read(backed: readonly number[]): Promise<Uint8Array[]> {
    return this.health.call(() => this.store.read(backed.map((entry) => this.placementOf(entry))));
  }

  private async write(batch: readonly Outgoing[]): Promise<StoredRecord[]> {
    const placed = (locations: number[]): StoredRecord[] =>
      batch.map(({ slot, data, serial }, index) => ({ slot, location: locations[index], length: data.length, serial }));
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
        batch.push({ ...this.outgoing(slot, packed), entry });
        seen.add(entry);
        alive.add(entry);
      }
    }
    return batch;
  }
}
