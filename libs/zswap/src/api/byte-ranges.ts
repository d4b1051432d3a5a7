import { andThen, PAGE_SIZE, type Eventually } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Core } from './core.js';
import { Kind } from '../pages/entry-table.js';
import { LEEWAY_BYTES } from '../limits.js';
import { pageOf } from '../pages/folio.js';
import { isAllZero } from '../pages/same-filled.js';
import type { StoreResult } from '../refusal.js';
import type { Folios } from '../devices/folios.js';
import type { Slots } from '../devices/slots.js';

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
    private readonly core: Core,
    private readonly slots: Slots,
    private readonly folios: Folios,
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
        andThen(this.folios.store(firstSlot, folio, cgroup.heir), (refusal) =>
          refusal && isWipe ? this.wipeAnyway(firstSlot, folio, cgroup.heir, refusal) : refusal,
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

  private zeroPart(start: number, end: number, cgroup: Cgroup): Eventually<StoreResult> {
    if (start === end || !this.slots.holdsPage(firstSlotOf(start))) return undefined;
    return this.write(start, ZERO_PAGE.subarray(0, end - start), cgroup);
  }

  /** Fills the bytes `from` to `to` of the folio, which lie in one page, with what is stored there. */
  private keep(folio: Uint8Array, firstSlot: number, from: number, to: number): Eventually<void> {
    return from === to ? undefined : this.read(firstSlot * PAGE_SIZE + from, folio.subarray(from, to));
  }

  /** Zeroing part of a page that is in RAM trades one form of it for another, so it need not wait for room. */
  private wipeAnyway(firstSlot: number, folio: Uint8Array, cgroup: Cgroup, refusal: StoreResult): StoreResult {
    const { core, slots } = this;
    const hasLeeway = core.overshootBytes(slots, cgroup) <= LEEWAY_BYTES;
    for (let index = 0; index < folio.length / PAGE_SIZE; index++) {
      const page = pageOf(folio, index);
      if (isAllZero(page)) continue;
      const entry = slots.index.get(firstSlot + index);
      const isInRam = entry !== 0 && core.entries.kind(entry) !== Kind.backed;
      if (!isInRam || !(hasLeeway || this.takesNoMore(page, entry, cgroup))) return refusal;
    }
    return core.pools.beyondBudget(() => this.folios.storeInRam(firstSlot, folio, cgroup));
  }

  /** Whether the page, in the entry's place, would add nothing to the cgroup's charge. */
  private takesNoMore(page: Uint8Array, entry: number, cgroup: Cgroup): boolean {
    const { entries, accounts, pages } = this.core;
    const isOwnObject = entries.kind(entry) === Kind.object && accounts.of(entry).cgroup === cgroup;
    return isOwnObject && pages.compress(page).data.length <= entries.length(entry);
  }
}
