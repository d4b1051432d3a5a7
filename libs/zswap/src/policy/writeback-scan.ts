import type { Clock } from '#system';
import type { Slots } from '../devices/slots.js';
import { BATCH_PAGES, type Tier } from '../devices/backing-link.js';

export interface WritebackResult {
  readonly writtenPages: number;
  readonly freedBytes: number;
  /** Pages that were chosen but stay in RAM: their cgroup forbids writeback, or the budget ran out. */
  readonly skippedPages: number;
  readonly budgetSpent: boolean;
}

/** Writes back the pages in a range of slots that `isChosen` picks. Throws if the backing store fails. */
export async function writeBackChosen(
  clock: Clock,
  slots: Slots,
  tier: Tier,
  range: { readonly firstSlot: number; readonly endSlot: number },
  isChosen: (entry: number) => boolean,
): Promise<WritebackResult> {
  const stillChosen = (slot: number): boolean => slots.index.get(slot) !== 0 && isChosen(slots.index.get(slot));
  let [writtenPages, freedBytes, skippedPages] = [0, 0, 0];
  for (let from = range.firstSlot; from < Infinity;) {
    let batch: number[] = [];
    from = await slots.scan(from, range.endSlot, (entry, slot) => isChosen(entry) && batch.push(slot) === BATCH_PAGES);
    const eviction = await tier.evict(() => (batch = batch.filter(stillChosen)));
    writtenPages += eviction.pageCount;
    freedBytes += eviction.freedBytes;
    skippedPages += batch.length - eviction.pageCount;
    // A batch may have needed no I/O, and must not keep the event loop to itself.
    await clock.nextTurn();
  }
  return { writtenPages, freedBytes, skippedPages, budgetSpent: slots.budget.remainingPages === 0 };
}
