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
import type { Relief } from './relief.js';
import { WaitingStores, type Attempt } from './waiting-stores.js';

/** Longer than a slice of background work, since a client is waiting. */
const SLICE_MS = 0.5;

/**
 * Decides where one device's new folios go: to RAM if there is room or soon will be, or else to the backing store, or
 * nowhere.
 */
export class Intake {
  /** One large folio at a time, so that a deep queue gets one slice of each turn and no more. */
  private readonly largeFolios = new Mutex();
  private readonly waiting: WaitingStores;
  private readonly pacer: Pacer;

  constructor(
    private readonly device: DeviceParts,
    private readonly folios: Folios,
    private readonly admission: Admission,
    private readonly relief: Relief,
    private readonly entries: EntryTable,
    private readonly pages: PageStore,
    private readonly pools: PoolSet,
    clock: Clock,
  ) {
    this.pacer = new Pacer(clock, SLICE_MS);
    this.waiting = new WaitingStores(device.usage, admission, relief, this.pacer, clock);
  }

  /** Stores every page of the folio, or none: a refusal leaves the old pages and the charges as they were. */
  store(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Eventually<StoreResult> {
    this.device.slots.savedCopy?.beforeChange();
    const refusal = this.tryRam(firstSlot, folio, cgroup);
    return refusal && this.afterMiss(firstSlot, folio, cgroup, refusal);
  }

  /** Like `store`, but in slices, since compressing 512 pages would keep other requests waiting for milliseconds. */
  async storeInTurns(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
    const attempt = async (): Promise<StoreResult> => {
      if (await this.largeFolios.run(() => this.tryInSlices(firstSlot, folio, cgroup))) return undefined;
      // Whatever stood in the way, the plain path gets round it or names it.
      return this.tryRam(firstSlot, folio, cgroup.heir);
    };
    const refusal = await attempt();
    if (refusal) this.admission.noteHit(refusal);
    return refusal && this.storeLater(firstSlot, folio, cgroup, refusal, attempt);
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

  /** Tests each limit once for the whole folio. */
  private tryRam(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): StoreResult {
    const { admission } = this;
    const { usage } = this.device;
    // Zeros take no pool memory, and a client must always be able to wipe its pages.
    if (admission.checkRoom(usage, cgroup) || isAllZero(folio)) return this.storeInRam(firstSlot, folio, cgroup);
    for (const pacer = this.relief.newPacer(); ;) {
      if (admission.mayUseGaps(usage, cgroup) && !this.storeInRam(firstSlot, folio, cgroup, admission.watchGrowth())) {
        return undefined;
      }
      const hasGained = this.makeRoom(folio, cgroup, pacer);
      if (admission.checkRoom(usage, cgroup)) return this.storeInRam(firstSlot, folio, cgroup);
      if (!hasGained) return admission.refusal(usage, cgroup);
    }
  }

  private makeRoom(folio: Uint8Array, cgroup: Cgroup, pacer: Pacer): boolean {
    return this.relief.makeRoom(this.admission.noteMiss(this.device.usage, cgroup), folio.length, pacer);
  }

  /** With `growth`, the folio is kept only if it fits in the pool's gaps. */
  private storeInRam(firstSlot: number, folio: Uint8Array, cgroup: Cgroup, growth?: Pick<Pacer, 'due'>): StoreResult {
    const staged = this.folios.begin(firstSlot, folio);
    try {
      const failure = staged.stage(cgroup, this.entries.nowTick(), growth);
      if (failure < 0 || growth?.due) return this.admission.driverRefusal(failure);
      staged.commit(cgroup);
    } finally {
      staged.unwind();
    }
    this.admission.noteGrowth(this.device.usage, cgroup, folio.length / PAGE_SIZE);
    return undefined;
  }

  private async tryInSlices(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<boolean> {
    const { pacer } = this;
    const staged = this.folios.begin(firstSlot, folio);
    this.device.slots.savedCopy?.beforeChange();
    if (!this.admission.checkRoom(this.device.usage, cgroup.heir))
      this.makeRoom(folio, cgroup.heir, this.relief.newPacer());
    try {
      while (staged.stagedBytes < folio.length) {
        if (pacer.due) await pacer.pause();
        if (!this.mayGoOn(staged, cgroup.heir) || staged.stage(cgroup, this.entries.nowTick(), pacer) < 0) return false;
      }
      const pageCount = folio.length / PAGE_SIZE;
      for (let isDone = false; !isDone; this.admission.noteGrowth(this.device.usage, cgroup.heir, pageCount)) {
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

  private afterMiss(firstSlot: number, folio: Uint8Array, cgroup: Cgroup, refusal: Refusal): Eventually<StoreResult> {
    this.admission.noteHit(refusal);
    const hasHope = this.maySpill(cgroup) || this.waiting.isWorthwhile(cgroup, refusal, true);
    if (!hasHope) return this.refuse(cgroup, refusal);
    const copy = copyOf(folio);
    return this.storeLater(firstSlot, copy, cgroup, refusal, () => this.tryRam(firstSlot, copy, cgroup.heir));
  }

  /** Waits for room in RAM; failing that, turns to the backing store; failing that, waits for longer. */
  private async storeLater(
    firstSlot: number,
    folio: Uint8Array,
    cgroup: Cgroup,
    why: Refusal,
    attempt: Attempt,
  ): Promise<StoreResult> {
    const { link } = this.device;
    const isLastChance = !this.maySpill(cgroup.heir);
    const waits = this.waiting.isWorthwhile(cgroup.heir, why, isLastChance);
    const refusal = waits ? await this.waiting.retry(cgroup, attempt, isLastChance) : why;
    if (!refusal) return undefined;
    if (!link || !this.maySpill(cgroup.heir)) return this.refuse(cgroup.heir, refusal);

    this.admission.noteRefusal(refusal, cgroup.heir);
    const failure = await this.spill(link, firstSlot, folio, cgroup.heir);
    // RAM may have been freed while the backing store was tried, and other devices may still give some.
    if (!failure || !(await this.waiting.retry(cgroup, attempt, true))) return undefined;
    return { reason: failure.reason, message: `${refusal.message}. ${failure.message}` };
  }

  private maySpill(cgroup: Cgroup): boolean {
    return this.device.link !== undefined && cgroup.mayWriteBack;
  }

  private refuse(cgroup: Cgroup, refusal: Refusal): Refusal {
    this.admission.noteRefusal(refusal, cgroup);
    const why = this.device.link ? `writeback is off for cgroup ${cgroup.path}` : 'the device has no backing store';
    return { reason: refusal.reason, message: `${refusal.message}, and ${why}` };
  }

  private async spill(link: BackingLink, firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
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
