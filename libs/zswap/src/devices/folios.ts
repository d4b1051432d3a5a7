import { Pacer, PAGE_SIZE, type Eventually } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Core } from '../api/core.js';
import { Kind } from '../pages/entry-table.js';
import { LIMITS } from '../limits.js';
import { copyOf, pageOf } from '../pages/folio.js';
import { isAllZero } from '../pages/same-filled.js';
import { TOO_LARGE } from '../pools/pool.js';
import type { Refusal, StoreResult } from '../refusal.js';
import type { Tier } from './backing-link.js';
import type { Slots } from './slots.js';

/** Store, load and invalidate. The caller has checked the range, and keeps other requests off it until these end. */
export class Folios {
  /** The entries of the folio that is being stored. They are charged, but no slot shows them yet. */
  private readonly staged: number[] = [];

  constructor(
    private readonly core: Core,
    private readonly slots: Slots,
  ) {}

  /** Stores every page of the folio, or none: a refusal leaves the old pages and the charges as they were. */
  store(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Eventually<StoreResult> {
    this.slots.stateFile?.beforeChange();
    const refusal = this.admit(folio, cgroup) ?? this.storeInRam(firstSlot, folio, cgroup);
    if (!refusal) return undefined;

    this.core.counters.refusals[refusal.reason]++;
    this.core.onPressure();
    const { tier } = this.slots;
    if (tier && cgroup.mayWriteBack) return this.spill(tier, firstSlot, copyOf(folio), cgroup, refusal);
    const why = tier ? `writeback is off for cgroup ${cgroup.path}` : 'the device has no backing store';
    return { reason: refusal.reason, message: `${refusal.message}, and ${why}` };
  }

  /** Stores the folio whatever the limits say. */
  storeInRam(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): StoreResult {
    const { core, slots, staged } = this;
    const account = core.accounts.open(slots, cgroup);
    const pageCount = folio.length / PAGE_SIZE;
    const tick = core.entries.nowTick();
    let stagedCount = 0;
    try {
      for (; stagedCount < pageCount; stagedCount++) {
        const entry = core.pages.add(pageOf(folio, stagedCount), firstSlot + stagedCount, account, tick);
        if (entry < 0) return this.driverRefusal(entry);
        staged[stagedCount] = entry;
      }
    } finally {
      if (stagedCount < pageCount) while (stagedCount > 0) core.pages.remove(staged[--stagedCount]);
    }
    this.commit(firstSlot, staged, pageCount, cgroup);
    return undefined;
  }

  /** Puts the first `pageCount` staged entries in their slots, and frees the pages that they replace. */
  commit(firstSlot: number, staged: readonly number[], pageCount: number, cgroup: Cgroup): void {
    const { core, slots } = this;
    for (let index = 0; index < pageCount; index++) {
      if (core.contents.isHuge(staged[index])) slots.usage.hugePagesSince++;
      slots.put(firstSlot + index, staged[index]);
    }
    cgroup.events.zswpout += pageCount;
    core.limit.notePeak();
    slots.usage.notePeak();
    if (!core.hasRoom(slots, cgroup)) core.onPressure();
  }

  /** Slots without a page read as zeros. */
  load(firstSlot: number, target: Uint8Array): Promise<void> | undefined {
    const { entries, pages, accounts } = this.core;
    const { index, tier } = this.slots;
    const tick = entries.nowTick();
    let missing: number[] | undefined;
    for (let slot = firstSlot, end = firstSlot + target.length / PAGE_SIZE; slot < end; slot++) {
      const entry = index.get(slot);
      if (entry !== 0 && entries.kind(entry) !== Kind.backed) {
        pages.load(entry, pageOf(target, slot - firstSlot), tick);
        accounts.of(entry).cgroup.events.zswpin++;
      } else if (entry !== 0 || tier?.inherited?.has(slot)) (missing ??= []).push(slot);
      else pageOf(target, slot - firstSlot).fill(0);
    }
    return missing && (tier as Tier).fetch(missing, firstSlot, target);
  }

  /** A long range goes on in slices. */
  invalidate(firstSlot: number, slotCount: number): Promise<void> | undefined {
    const pacer = new Pacer(this.core.clock);
    const endSlot = firstSlot + slotCount;
    const nextSlot = this.clearSlice(firstSlot, endSlot, pacer);
    return nextSlot < endSlot ? this.clearRest(nextSlot, endSlot, pacer) : undefined;
  }

  private admit(folio: Uint8Array, cgroup: Cgroup): StoreResult {
    // Zeros take no pool memory, and a client must always be able to wipe its pages.
    if (this.core.hasRoom(this.slots, cgroup) || isAllZero(folio)) return undefined;
    return cgroup.admit() ?? this.slots.usage.admit() ?? this.core.limit.admit();
  }

  private async spill(
    tier: Tier,
    firstSlot: number,
    folio: Uint8Array,
    cgroup: Cgroup,
    why: Refusal,
  ): Promise<StoreResult> {
    const failure = await tier.spill(firstSlot, folio, cgroup);
    if (!failure) return undefined;
    // RAM may have been freed while the backing store was tried.
    if (this.core.hasRoom(this.slots, cgroup.heir) && !this.storeInRam(firstSlot, folio, cgroup.heir)) return undefined;
    return { reason: failure.reason, message: `${why.message}. ${failure.message}` };
  }

  private driverRefusal(failure: number): Refusal {
    const { type } = this.core.pools.current.recipe.driver;
    return failure === TOO_LARGE
      ? { reason: 'compress_poor', message: `Driver ${type} takes no object of a useful size` }
      : { reason: 'alloc_fail', message: `Driver ${type} has no memory left` };
  }

  private clearSlice(from: number, endSlot: number, pacer: Pacer): number {
    const { slots } = this;
    let slot = slots.nextUsed(from);
    if (slot < endSlot) slots.stateFile?.beforeChange();
    for (let step = 1; slot < endSlot; slot = slots.nextUsed(slot + 1), step++) {
      // A range no longer than a folio is cleared in one go, and so never needs a promise.
      if (step % 32 === 0 && endSlot - from > LIMITS.folioPages && pacer.due) break;
      slots.clear(slot);
      slots.usage.freedPages++;
    }
    return slot;
  }

  private async clearRest(from: number, endSlot: number, pacer: Pacer): Promise<void> {
    for (let slot = from; slot < endSlot; slot = this.clearSlice(slot, endSlot, pacer)) await pacer.pause();
  }
}
