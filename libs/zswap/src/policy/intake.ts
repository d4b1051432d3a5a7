import { Mutex, Pacer, PAGE_SIZE, type Clock, type Eventually } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import type { Folios } from '../devices/folios.js';
import type { StagedFolio } from '../devices/staged-folio.js';
import { LEEWAY_BYTES } from '../limits.js';
import type { EntryTable } from '../pages/entry-table.js';
import { copyOf, pageOf } from '../pages/folio.js';
import type { PageStore } from '../pages/page-store.js';
import { isAllZero } from '../pages/same-filled.js';
import type { PoolSet } from '../pools/pool-set.js';
import { refusalOf, type Refusal, type StoreResult } from '../refusal.js';
import type { Admission } from './admission.js';

/** Longer than a slice of background work, since a client is waiting. */
const SLICE_MS = 0.5;

/** Decides where one device's new folios go: to RAM if the limits allow, or else to the backing store, or nowhere. */
export class Intake {
  /** One large folio at a time, so that a deep queue gets one slice of each turn and no more. */
  private readonly largeFolios = new Mutex();
  private readonly pacer: Pacer;

  constructor(
    private readonly device: DeviceParts,
    private readonly folios: Folios,
    private readonly admission: Admission,
    private readonly entries: EntryTable,
    private readonly pages: PageStore,
    private readonly pools: PoolSet,
    clock: Clock,
  ) {
    this.pacer = new Pacer(clock, SLICE_MS);
  }

  /** Stores every page of the folio, or none: a refusal leaves the old pages and the charges as they were. */
  store(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Eventually<StoreResult> {
    const { slots, usage, link } = this.device;
    slots.savedCopy?.beforeChange();
    const refusal = this.admission.admit(usage, cgroup, folio) ?? this.storeInRam(firstSlot, folio, cgroup);
    if (!refusal) return undefined;

    this.admission.noteRefusal(refusal, usage, cgroup);
    if (link && cgroup.mayWriteBack) return this.spill(link, firstSlot, copyOf(folio), cgroup, refusal);
    const why = link ? `writeback is off for cgroup ${cgroup.path}` : 'the device has no backing store';
    return { reason: refusal.reason, message: `${refusal.message}, and ${why}` };
  }

  /** Like `store`, but in slices, since compressing 512 pages would keep other requests waiting for milliseconds. */
  async storeInTurns(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
    if (await this.largeFolios.run(() => this.tryInSlices(firstSlot, folio, cgroup))) return undefined;
    // Whatever stood in the way, the plain path names it, counts it and turns to the backing store.
    return this.store(firstSlot, folio, cgroup.heir);
  }

  /** Retries a refused folio that only zeroes parts of pages in RAM. They are replaced, so there need be no room. */
  wipe(firstSlot: number, folio: Uint8Array, cgroup: Cgroup, refusal: Refusal): StoreResult {
    const { slots, usage } = this.device;
    const hasLeeway = this.admission.overshootBytes(usage, cgroup) <= LEEWAY_BYTES;
    for (let index = 0; index < folio.length / PAGE_SIZE; index++) {
      const page = pageOf(folio, index);
      if (isAllZero(page)) continue;
      const entry = slots.index.get(firstSlot + index);
      const isInRam = entry !== 0 && !this.entries.isBacked(entry);
      if (!isInRam || !(hasLeeway || this.pages.takesNoMore(page, entry, cgroup))) return refusal;
    }
    return this.pools.beyondBudget(() => this.storeInRam(firstSlot, folio, cgroup));
  }

  private storeInRam(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): StoreResult {
    const staged = this.folios.begin(firstSlot, folio);
    try {
      const failure = staged.stage(cgroup, this.entries.nowTick());
      if (failure < 0) return this.admission.driverRefusal(failure);
      staged.commit(cgroup);
    } finally {
      staged.unwind();
    }
    this.admission.noteGrowth(this.device.usage, cgroup);
    return undefined;
  }

  private async tryInSlices(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<boolean> {
    const { pacer } = this;
    const staged = this.folios.begin(firstSlot, folio);
    this.device.slots.savedCopy?.beforeChange();
    try {
      while (staged.stagedBytes < folio.length) {
        if (pacer.due) await pacer.pause();
        if (!this.mayGoOn(staged, cgroup.heir) || staged.stage(cgroup, this.entries.nowTick(), pacer) < 0) return false;
      }
      for (let isDone = false; !isDone; this.admission.noteGrowth(this.device.usage, cgroup.heir)) {
        if (pacer.due) await pacer.pause();
        isDone = staged.commit(cgroup.heir, pacer);
      }
      return true;
    } finally {
      staged.unwind();
    }
  }

  /** Others store during a pause too, and all of them together may overshoot a limit by no more than one folio. */
  private mayGoOn({ stagedBytes }: StagedFolio, cgroup: Cgroup): boolean {
    const { usage } = this.device;
    if (stagedBytes === 0) return this.admission.checkRoom(usage, cgroup);
    return this.admission.overshootBytes(usage, cgroup) < stagedBytes;
  }

  private async spill(
    link: BackingLink,
    firstSlot: number,
    folio: Uint8Array,
    cgroup: Cgroup,
    why: Refusal,
  ): Promise<StoreResult> {
    const failure = await this.spillWithinBudget(link, firstSlot, folio, cgroup);
    if (!failure) return undefined;
    // RAM may have been freed while the backing store was tried.
    const { heir } = cgroup;
    if (this.admission.checkRoom(this.device.usage, heir) && !this.storeInRam(firstSlot, folio, heir)) return undefined;
    return { reason: failure.reason, message: `${why.message}. ${failure.message}` };
  }

  private async spillWithinBudget(
    link: BackingLink,
    firstSlot: number,
    folio: Uint8Array,
    cgroup: Cgroup,
  ): Promise<StoreResult> {
    const { name, budget } = this.device;
    const pageCount = folio.length / PAGE_SIZE;
    if (!budget.take(pageCount))
      return { reason: 'writeback_budget', message: `The writeback budget of ${name} is spent` };
    try {
      await link.spill(firstSlot, folio, cgroup);
      cgroup.heir.events.pswpout += pageCount;
      return undefined;
    } catch (error) {
      budget.refund(pageCount);
      return refusalOf(error);
    }
  }
}
