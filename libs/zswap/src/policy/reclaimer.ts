import { endsWithin, type Clock } from '#system';
import { Eviction } from '../devices/backing-link.js';
import type { DeviceParts, OpenDevices } from '../devices/device-parts.js';
import { BATCH_PAGES } from '../devices/link-parts.js';
import type { Slots } from '../devices/slots.js';
import { isBackingFailure, ZswapError } from '../errors.js';
import type { Account, Accounts, Scope } from '../pages/accounts.js';
import type { Contents, PageType } from '../pages/contents.js';
import { Flag, Word, type EntryTable } from '../pages/entry-table.js';
import type { Jobs } from './jobs.js';
import { Victims } from './victims.js';

/** How many pages may get their second chance in one slice. */
const MAX_LRU_STEPS = 2048;

/** Memory to be freed by writeback. */
export interface ReclaimGoal {
  /** Whose pages may go. */
  readonly scope: Scope;
  /** How much is still to be freed, given what has been. */
  excessBytes(freedBytes: number): number;
  /** Called whenever pages have left RAM. */
  afterBatch?(): void;
}

export interface WritebackResult {
  readonly writtenPages: number;
  readonly freedBytes: number;
  /** Pages that were chosen but stay in RAM: their cgroup forbids writeback, or the budget ran out. */
  readonly skippedPages: number;
  readonly budgetSpent: boolean;
}

/** Decides which pages are written back. */
export class Reclaimer {
  private readonly victims: Victims;
  /** The accounts whose batch has outlasted our patience, and is still under way. */
  private readonly slowGivers = new Set<Account>();

  constructor(
    private readonly jobs: Jobs,
    private readonly devices: OpenDevices,
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly contents: Contents,
    private readonly clock: Clock,
  ) {
    this.victims = new Victims(jobs, devices, entries, accounts);
  }

  /** Whether writeback could take any page from the scope now. */
  canGive(scope: Scope): boolean {
    return this.victims.canGive(scope);
  }

  /** Whether pages of the scope are on their way to a store that is slow. */
  isSlowToGive(scope: Scope): boolean {
    return [...this.slowGivers].some((account) => account.isWithin(scope));
  }

  /**
   * Writes back the coldest pages until the goal is met, or nothing more can go. A batch that takes longer than
   * `patienceMs` goes on as a job of its own, and meanwhile the other devices give.
   */
  async reclaim(goal: ReclaimGoal, patienceMs: number): Promise<Eviction> {
    const total = new Eviction();
    const exhausted = new Set<Account>();
    const victims = this.victims.of(goal.scope, exhausted);
    for (; !this.jobs.stopSignal.aborted; await this.clock.nextTurn()) {
      const excessBytes = goal.excessBytes(total.freedBytes);
      const victim = excessBytes > 0 && victims.next().value;
      if (!victim) break;
      const { slots, link } = this.devices.get(victim.device) as Required<DeviceParts>;
      let chosen: number[] = [];
      const evicting = link.evict(() => (chosen = this.coldest(slots, victim, excessBytes)));
      if (!(await endsWithin(evicting, patienceMs, this.clock))) {
        this.slowGivers.add(victim);
        const finishing = evicting.finally(() => this.slowGivers.delete(victim));
        finishing.catch(() => undefined);
        this.jobs.start(link, () => finishing);
        continue;
      }
      try {
        const { pageCount, freedBytes } = await evicting;
        total.add(pageCount, freedBytes);
        if (pageCount > 0) goal.afterBatch?.();
        if (pageCount === 0 && chosen.length > 0) exhausted.add(victim);
      } catch (error) {
        if (!isBackingFailure(error)) throw error;
        exhausted.add(victim);
      }
    }
    return total;
  }

  /** Writes back the pages of this type in a range of slots. Throws if the backing store fails. */
  writeBack(device: DeviceParts, type: PageType | undefined, from: number, endSlot: number): Promise<WritebackResult> {
    return this.writeBackChosen(device, from, endSlot, (entry) => this.contents.isOfType(entry, type));
  }

  writeBackIdle(device: DeviceParts): Promise<WritebackResult> {
    const { entries } = this;
    const tick = entries.nowTick();
    const isIdle = (entry: number): boolean =>
      entries.isInPool(entry) && entries.ageSeconds(entry, tick) >= device.idleWritebackSeconds;
    return this.writeBackChosen(device, 0, Infinity, isIdle);
  }

  /** Marks the pool's pages that were not used for this long, and unmarks the others. Returns how many are marked. */
  async markIdle(slots: Slots, ageSeconds: number): Promise<number> {
    const { entries } = this;
    const tick = entries.nowTick();
    let markedPages = 0;
    await slots.scan(0, Infinity, (entry) => {
      if (!entries.isInPool(entry)) return;
      if (entries.ageSeconds(entry, tick) < ageSeconds) return void entries.lower(entry, Flag.idle);
      entries.raise(entry, Flag.idle);
      markedPages++;
    });
    return markedPages;
  }

  private async writeBackChosen(
    { name, slots, link, budget }: DeviceParts,
    from: number,
    endSlot: number,
    isChosen: (entry: number) => boolean,
  ): Promise<WritebackResult> {
    if (!link) throw new ZswapError('no_backing_store', `Device ${name} has no backing store to write to`);
    const stillChosen = (slot: number): boolean => slots.index.get(slot) !== 0 && isChosen(slots.index.get(slot));
    let [writtenPages, freedBytes, skippedPages] = [0, 0, 0];
    while (from < Infinity) {
      let batch: number[] = [];
      from = await slots.scan(from, endSlot, (entry, slot) => isChosen(entry) && batch.push(slot) === BATCH_PAGES);
      const eviction = await link.evict(() => (batch = batch.filter(stillChosen)));
      writtenPages += eviction.pageCount;
      freedBytes += eviction.freedBytes;
      skippedPages += batch.length - eviction.pageCount;
      // A batch may have needed no I/O, and must not keep the event loop to itself.
      await this.clock.nextTurn();
    }
    return { writtenPages, freedBytes, skippedPages, budgetSpent: budget.remainingPages === 0 };
  }

  /**
   * Takes slots from the LRU's old end; a page that was read since its last turn gets a second chance. Every page that is
   * looked at moves to the young end, so that one which cannot be written does not block the others.
   */
  private coldest(slots: Slots, account: Account, wantedBytes: number): number[] {
    const { entries, contents } = this;
    const { lru, tally } = account;
    const chosen = new Set<number>();
    // Twice around, or a client that keeps reading all the pages would hold off writeback for ever.
    let stepsLeft = Math.min(MAX_LRU_STEPS, 2 * (tally.hot + tally.cold + tally.shared));
    for (let sizeBytes = 0; stepsLeft > 0 && sizeBytes < wantedBytes && chosen.size < BATCH_PAGES; stepsLeft--) {
      const entry = lru.oldest;
      lru.rotate(entry);
      if (entries.has(entry, Flag.referenced)) {
        entries.lower(entry, Flag.referenced);
        continue;
      }
      for (const member of contents.neighbours(entry)) {
        if (this.accounts.of(member) !== account || chosen.has(member)) continue;
        // Staged pages are on the LRU before their slots show them.
        if (slots.index.get(entries.get(member, Word.slot)) !== member) continue;
        chosen.add(member);
        sizeBytes += contents.weight(member);
      }
    }
    return [...chosen].map((entry) => entries.get(entry, Word.slot));
  }
}
