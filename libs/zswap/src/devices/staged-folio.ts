import { NoMemoryError, PAGE_SIZE, type Pacer } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import { pageOf } from '../pages/folio.js';
import type { PageStore } from '../pages/page-store.js';
import { NO_MEMORY } from '../pools/pool.js';
import type { Slots } from './slots.js';

/** How many pages are committed between two looks at the clock. */
const COMMIT_STEP_PAGES = 16;

/**
 * A folio on its way into RAM. Its pages are staged one by one: they are compressed and charged, but no slot shows them.
 * Then all are committed, or all are unwound. With a pacer, each call does one slice of the work.
 */
export class StagedFolio {
  private readonly entries: number[] = [];
  private committedPages = 0;

  constructor(
    private readonly slots: Slots,
    private readonly pages: PageStore,
    private readonly firstSlot: number,
    private readonly folio: Uint8Array,
  ) {}

  get stagedBytes(): number {
    return this.entries.length * PAGE_SIZE;
  }

  /** Stages the next pages. Returns a negative number if there is no memory for one. */
  stage(cgroup: Cgroup, tick: number, pacer?: Pick<Pacer, 'due'>): number {
    const { entries, folio } = this;
    try {
      const account = this.slots.openAccount(cgroup);
      do {
        const entry = this.pages.add(pageOf(folio, entries.length), this.firstSlot + entries.length, account, tick);
        if (entry < 0) return entry;
        entries.push(entry);
      } while (this.stagedBytes < folio.length && !pacer?.due);
      return 0;
    } catch (error) {
      if (error instanceof NoMemoryError) return NO_MEMORY;
      throw error;
    }
  }

  /** Puts the next entries in their slots, which frees the old pages. Tells whether all are in place now. */
  commit(cgroup: Cgroup, pacer?: Pacer): boolean {
    const { entries, slots } = this;
    if (this.committedPages === 0) slots.publish(this.firstSlot, entries);
    while (this.committedPages < entries.length) {
      const index = this.committedPages++;
      if (this.pages.isHuge(entries[index])) slots.usage.hugePagesSince++;
      slots.show(this.firstSlot + index, entries[index]);
      cgroup.events.zswpout++;
      if (this.committedPages % COMMIT_STEP_PAGES === 0 && pacer?.due) break;
    }
    return this.committedPages === entries.length;
  }

  /** Frees the entries that were not committed, and undoes their charges. */
  unwind(): void {
    while (this.entries.length > this.committedPages) this.pages.remove(this.entries.pop() as number);
  }
}
