// zram's ways of choosing pages for writeback and recompression.
import type { Core } from '../api/core.js';
import { Flag } from './entry-table.js';
import type { Slots } from '../devices/slots.js';

export const PAGE_TYPES = ['idle', 'huge', 'huge_idle', 'incompressible'] as const;

/** Marked idle; kept raw; both; or found hopeless by recompression. */
export type PageType = (typeof PAGE_TYPES)[number];

/** Whether the entry is a page in the pool, of this type if one is given. */
export function isOfType({ entries, contents }: Core, entry: number, type: PageType | undefined): boolean {
  if (!entries.isInPool(entry)) return false;
  const content = entries.contentOf(entry);
  if (type === 'incompressible') return entries.has(content, Flag.hopeless);
  if ((type === 'idle' || type === 'huge_idle') && !entries.has(entry, Flag.idle)) return false;
  return (type !== 'huge' && type !== 'huge_idle') || contents.isHuge(content);
}

/** Marks the pool's pages that were not used for this long, and unmarks the others. Returns how many are marked. */
export async function markIdle({ entries }: Core, slots: Slots, ageSeconds: number): Promise<number> {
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
