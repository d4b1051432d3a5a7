import { andThen, PAGE_SIZE, type Eventually } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Folios } from '../devices/folios.js';
import type { Slots } from '../devices/slots.js';
import { isAllZero } from '../pages/same-filled.js';
import type { Intake } from '../policy/intake.js';
import { refusalOf, type StoreResult } from '../refusal.js';

const ZERO_PAGE = new Uint8Array(PAGE_SIZE);

export function firstSlotOf(offset: number): number {
  return Math.floor(offset / PAGE_SIZE);
}

/** How many slots a range of bytes touches. */
export function slotCountOf(offset: number, length: number): number {
  return Math.ceil((offset + length) / PAGE_SIZE) - firstSlotOf(offset);
}

/** Ranges that start or end inside a page. As with `Folios`, the caller keeps other requests off their slots. */
export class ByteRanges {
  constructor(
    private readonly slots: Slots,
    private readonly folios: Folios,
    private readonly intake: Intake,
  ) {}

  read(offset: number, target: Uint8Array): Eventually<void> {
    const firstSlot = firstSlotOf(offset);
    const folio = Buffer.allocUnsafe(slotCountOf(offset, target.length) * PAGE_SIZE);
    const start = offset % PAGE_SIZE;
    return andThen(this.folios.load(firstSlot, folio), () => target.set(folio.subarray(start, start + target.length)));
  }

  /** Completes the ragged pages from what their slots hold, and stores the whole as one folio. */
  write(offset: number, data: Uint8Array, cgroup: Cgroup): Eventually<StoreResult> {
    const firstSlot = firstSlotOf(offset);
    const folio = Buffer.allocUnsafe(slotCountOf(offset, data.length) * PAGE_SIZE);
    const start = offset % PAGE_SIZE;
    const end = start + data.length;
    folio.set(data, start);
    const isWipe = isAllZero(data);
    return andThen(this.keep(folio, firstSlot, 0, start), () =>
      andThen(this.keep(folio, firstSlot, end, folio.length), () =>
        andThen(this.intake.store(firstSlot, folio, cgroup.heir), (refusal) =>
          refusal && isWipe ? this.intake.wipe(firstSlot, folio, cgroup.heir, refusal) : refusal,
        ),
      ),
    );
  }

  zero(offset: number, length: number, cgroup: Cgroup): Eventually<StoreResult> {
    const end = offset + length;
    const innerStart = Math.min(end, Math.ceil(offset / PAGE_SIZE) * PAGE_SIZE);
    const innerEnd = Math.max(innerStart, Math.floor(end / PAGE_SIZE) * PAGE_SIZE);
    const cleared = this.folios.invalidate(firstSlotOf(innerStart), (innerEnd - innerStart) / PAGE_SIZE);
    return andThen(cleared, () =>
      andThen(this.zeroPart(offset, innerStart, cgroup), (refusal) => refusal ?? this.zeroPart(innerEnd, end, cgroup)),
    );
  }

  /** Like `zero`, but the range keeps its room in an image, and gets some where it had none. */
  zeroAllocated(offset: number, length: number, cgroup: Cgroup): Eventually<StoreResult> {
    const allocate = (): Eventually<StoreResult> =>
      this.folios.allocate(firstSlotOf(offset), slotCountOf(offset, length))?.then(() => undefined, refusalOf);
    return andThen(this.zero(offset, length, cgroup), (refusal) => refusal ?? allocate());
  }

  private zeroPart(start: number, end: number, cgroup: Cgroup): Eventually<StoreResult> {
    if (start === end || !this.slots.holdsPage(firstSlotOf(start))) return undefined;
    return this.write(start, ZERO_PAGE.subarray(0, end - start), cgroup);
  }

  /** Fills the bytes `from` to `to` of the folio, which lie in one page, with what is stored there. */
  private keep(folio: Uint8Array, firstSlot: number, from: number, to: number): Eventually<void> {
    return from === to ? undefined : this.read(firstSlot * PAGE_SIZE + from, folio.subarray(from, to));
  }
}
