import { andThen, PAGE_SIZE, RangeLock, type Eventually } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Counters } from '../counters.js';
import type { Folios } from '../devices/folios.js';
import type { Slots } from '../devices/slots.js';
import { ZswapError } from '../errors.js';
import { copyOf } from '../pages/folio.js';
import { isBacklogged } from '../policy/admission.js';
import type { Intake } from '../policy/intake.js';
import type { Refusal, StoreResult } from '../refusal.js';
import { ByteRanges, firstSlotOf, slotCountOf } from './byte-ranges.js';

/** Runs a device's requests: at once where it can, and otherwise behind those that came first for the same slots. */
export class Requests {
  private readonly lock = new RangeLock();
  private readonly ranges: ByteRanges;

  constructor(
    private readonly slots: Slots,
    private readonly folios: Folios,
    private readonly intake: Intake,
    private readonly counters: Counters,
  ) {
    this.ranges = new ByteRanges(slots, folios, intake);
  }

  get waitingCount(): number {
    return this.lock.holderCount;
  }

  write(offset: number, data: Uint8Array, cgroup: Cgroup): Eventually<StoreResult> {
    if (isBacklogged(this.lock)) return this.countRefusal({ reason: 'backlog', message: this.backlogMessage });
    const bytes = this.mustWait(offset, data.length) ? copyOf(data) : data;
    const result = this.inOrder(offset, bytes.length, bytes.length, 'failedWrites', () =>
      isAligned(offset, bytes.length)
        ? this.intake.store(offset / PAGE_SIZE, bytes, cgroup.heir)
        : this.ranges.write(offset, bytes, cgroup),
    );
    return result && andThen(result, (refusal) => refusal && this.countRefusal(refusal));
  }

  async storeInTurns(firstSlot: number, folio: Uint8Array, cgroup: Cgroup): Promise<StoreResult> {
    if (isBacklogged(this.lock)) return this.countRefusal({ reason: 'backlog', message: this.backlogMessage });
    const refusal = await this.inOrder(firstSlot * PAGE_SIZE, folio.length, folio.length, 'failedWrites', () =>
      this.intake.storeInTurns(firstSlot, folio, cgroup),
    );
    return refusal && this.countRefusal(refusal);
  }

  read(offset: number, target: Uint8Array): Eventually<void> {
    this.checkBacklog();
    return this.inOrder(offset, target.length, 0, 'failedReads', () =>
      isAligned(offset, target.length)
        ? this.folios.load(offset / PAGE_SIZE, target)
        : this.ranges.read(offset, target),
    );
  }

  /** Loads whole pages and, if all were read, frees them. */
  take(firstSlot: number, target: Uint8Array): Eventually<void> {
    this.checkBacklog();
    return this.inOrder(firstSlot * PAGE_SIZE, target.length, 0, 'failedReads', () =>
      andThen(this.folios.load(firstSlot, target), () => this.folios.invalidate(firstSlot, target.length / PAGE_SIZE)),
    );
  }

  zero(offset: number, length: number, cgroup: Cgroup, keepAllocated = false): Eventually<StoreResult> {
    // Whole pages are cleared without the backing store, however far behind that is.
    if (!isAligned(offset, length) || keepAllocated || this.mustWait(offset, length)) this.checkBacklog();
    const result = this.inOrder(offset, length, 0, 'failedWrites', () =>
      keepAllocated ? this.ranges.zeroAllocated(offset, length, cgroup) : this.ranges.zero(offset, length, cgroup),
    );
    return andThen(result, (refusal) => refusal && this.countRefusal(refusal));
  }

  /** Stores the folio in free slots, and tells which. */
  async place(folio: Uint8Array, cgroup: Cgroup, checkOpen: () => void): Promise<number | Refusal> {
    const slotCount = folio.length / PAGE_SIZE;
    for (let bytes = folio; ; checkOpen()) {
      const firstSlot = this.slots.findFree(slotCount);
      if (firstSlot === undefined) {
        const message = `Device ${this.slots.usage.deviceName} has no ${slotCount} free slots in a row`;
        return this.countRefusal({ reason: 'no_free_slots', message });
      }
      if (isBacklogged(this.lock) || !this.lock.isBusy(firstSlot, slotCount)) {
        return (await this.write(firstSlot * PAGE_SIZE, bytes, cgroup)) ?? firstSlot;
      }
      // A store that is on its way to the backing store is about to fill these slots.
      if (bytes === folio) bytes = copyOf(folio);
      await this.lock.standBy(firstSlot, slotCount, bytes.length);
    }
  }

  /** Runs `task` with the whole device to itself. */
  alone<T>(task: () => Promise<T>): Promise<T> {
    return this.lock.enqueue(0, Infinity, 0, task);
  }

  checkBacklog(): void {
    if (isBacklogged(this.lock)) throw new ZswapError('backlog', this.backlogMessage);
  }

  private get backlogMessage(): string {
    return `Too many requests wait for the backing store of ${this.slots.usage.deviceName}`;
  }

  private mustWait(offset: number, length: number): boolean {
    return this.lock.holderCount > 0 && this.lock.isBusy(firstSlotOf(offset), slotCountOf(offset, length));
  }

  private inOrder<T>(
    offset: number,
    length: number,
    heldBytes: number,
    failures: 'failedReads' | 'failedWrites',
    request: () => Eventually<T>,
  ): Eventually<T> {
    let running: Promise<T>;
    try {
      if (this.mustWait(offset, length)) {
        running = this.lock.enqueue(firstSlotOf(offset), slotCountOf(offset, length), heldBytes, request);
      } else {
        const result = request();
        if (!(result instanceof Promise)) return result;
        running = this.lock.hold(firstSlotOf(offset), slotCountOf(offset, length), heldBytes, result);
      }
    } catch (error) {
      this.slots.usage[failures]++;
      throw error;
    }
    return running.catch((error: unknown) => {
      this.slots.usage[failures]++;
      throw error;
    });
  }

  private countRefusal(refusal: Refusal): Refusal {
    this.counters.failedStores[refusal.reason]++;
    this.slots.usage.failedWrites++;
    return refusal;
  }
}

function isAligned(offset: number, length: number): boolean {
  // A bit operator sees the low 32 bits of any offset, and those are the ones that matter here.
  return ((offset | length) & (PAGE_SIZE - 1)) === 0;
}
