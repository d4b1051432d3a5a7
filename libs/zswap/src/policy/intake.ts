import { Mutex, Pacer, PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Core } from '../api/core.js';
import { pageOf } from '../pages/folio.js';
import type { StoreResult } from '../refusal.js';
import type { Folios } from '../devices/folios.js';
import type { Slots } from '../devices/slots.js';

/** Longer than a slice of background work, since a client is waiting. */
const SLICE_MS = 0.5;
/** How many pages are committed between two looks at the clock. */
const COMMIT_STEP_PAGES = 16;

/**
 * Stores folios in slices, since compressing 512 pages would keep every other request waiting for milliseconds. The
 * caller keeps other requests off the slots, so a folio still takes effect whole or not at all.
 */
export class LargeFolios {
  /** One folio at a time, so that a deep queue gets one slice of each turn and no more. */
  private readonly mutex = new Mutex();
  private readonly pacer: Pacer;

  constructor(
    private readonly core: Core,
    private readonly slots: Slots,
    private readonly folios: Folios,
  ) {
    this.pacer = new Pacer(core.clock, SLICE_MS);
  }

  async store(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
    if (await this.mutex.run(() => this.tryInRam(firstSlot, folio, cgroup))) return undefined;
    // Whatever stood in the way, the plain path names it, counts it and turns to the backing store.
    return this.folios.store(firstSlot, folio, cgroup.heir);
  }

  private async tryInRam(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<boolean> {
    const { core, slots, pacer } = this;
    const staged: number[] = [];
    slots.stateFile?.beforeChange();
    try {
      for (let index = 0; index < folio.length / PAGE_SIZE; index++) {
        const pauses = pacer.due;
        if (pauses) await pacer.pause();
        if ((pauses || index === 0) && !this.mayGoOn(index, cgroup.heir)) return false;
        const account = core.accounts.open(slots, cgroup.heir);
        const entry = core.pages.add(pageOf(folio, index), firstSlot + index, account, core.entries.nowTick());
        if (entry < 0) return false;
        staged.push(entry);
      }
      for (let slot = firstSlot; staged.length > 0; slot += COMMIT_STEP_PAGES) {
        if (pacer.due) await pacer.pause();
        const entries = staged.splice(0, COMMIT_STEP_PAGES);
        this.folios.commit(slot, entries, entries.length, cgroup.heir);
      }
      return true;
    } finally {
      for (const entry of staged) core.pages.remove(entry);
    }
  }

  /** Others store during a pause too, and all of them together may overshoot a limit by no more than one folio. */
  private mayGoOn(stagedPages: number, cgroup: Cgroup): boolean {
    const { core, slots } = this;
    return stagedPages === 0
      ? core.hasRoom(slots, cgroup)
      : core.overshootBytes(slots, cgroup) < stagedPages * PAGE_SIZE;
  }
}
