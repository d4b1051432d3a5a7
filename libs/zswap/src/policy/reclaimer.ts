import type { Account } from '../pages/accounts.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Core } from '../api/core.js';
import { Flag, Kind, Word } from '../pages/entry-table.js';
import { BATCH_PAGES, Eviction, isBackingFailure, type Tier } from '../devices/backing-link.js';

/** How many pages may get their second chance in one slice. */
const MAX_LRU_STEPS = 2048;

/** Memory to be freed by writeback. */
export interface ReclaimGoal {
  /** Whose pages may go. */
  covers(account: Account): boolean;
  /** How much is still to be freed, given what has been. */
  excessBytes(freedBytes: number): number;
}

/** Writes back the coldest pages until the goal is met, or nothing more can go. */
export async function reclaim(core: Core, goal: ReclaimGoal): Promise<Eviction> {
  const total = new Eviction();
  const exhausted = new Set<Account>();
  for (let excessBytes: number; (excessBytes = goal.excessBytes(total.freedBytes)) > 0; await core.clock.nextTurn()) {
    const victim = pickVictim(core, (account) => goal.covers(account) && !exhausted.has(account));
    if (!victim) break;
    let chosen: number[] = [];
    try {
      const eviction = await (victim.slots?.tier as Tier).evict(
        () => (chosen = coldestSlots(core, victim, excessBytes)),
      );
      total.pageCount += eviction.pageCount;
      total.freedBytes += eviction.freedBytes;
      if (eviction.pageCount === 0 && chosen.length > 0) exhausted.add(victim);
    } catch (error) {
      if (!isBackingFailure(error)) throw error;
      exhausted.add(victim);
    }
  }
  return total;
}

/**
 * The cgroup that holds the most gives first, so a tenant that floods the pool pays for it before a smaller one loses
 * anything. Among that cgroup's devices, the one with the oldest page gives.
 */
function pickVictim({ accounts, entries }: Core, isCovered: (account: Account) => boolean): Account | undefined {
  const candidates = accounts.list().filter((account) => canGive(account) && isCovered(account));
  const held = new Map<Cgroup, number>();
  for (const { cgroup, chargedBytes } of candidates) held.set(cgroup, (held.get(cgroup) ?? 0) + chargedBytes);
  const heldBy = ({ cgroup }: Account): number => held.get(cgroup) ?? 0;
  const oldestTick = ({ lru }: Account): number => entries.get(lru.oldest, Word.accessTick);
  return candidates.sort((a, b) => heldBy(b) - heldBy(a) || oldestTick(a) - oldestTick(b))[0];
}

function canGive({ lru, cgroup, slots }: Account): boolean {
  return lru.oldest !== 0 && cgroup.mayWriteBack && (slots?.tier?.takesEvictions ?? false);
}

/**
 * Takes pages from the LRU's old end; one that was read since its last turn gets a second chance. Every page that is
 * looked at moves to the young end, so that one which cannot be written does not block the others.
 */
function coldestSlots({ entries, groups, accounts, contents }: Core, account: Account, wantedBytes: number): number[] {
  const { lru, tally } = account;
  const chosen = new Set<number>();
  // Twice around, or a client that keeps reading all the pages would hold off writeback for ever.
  const stepCount = Math.min(MAX_LRU_STEPS, 2 * (tally.hot + tally.cold + tally.shared));
  for (let step = 0, sizeBytes = 0; step < stepCount && sizeBytes < wantedBytes && chosen.size < BATCH_PAGES; step++) {
    const entry = lru.oldest;
    lru.rotate(entry);
    if (entries.has(entry, Flag.referenced)) {
      entries.lower(entry, Flag.referenced);
      continue;
    }
    // A group's memory is freed only when its last page has left.
    const together = entries.kind(entry) === Kind.grouped ? groups.members(entries.reference(entry)) : [entry];
    for (const member of together) {
      if (accounts.of(member) !== account || chosen.has(member)) continue;
      // The pages of a large folio are on the LRU before their slots show them.
      if (account.slots?.index.get(entries.get(member, Word.slot)) !== member) continue;
      chosen.add(member);
      sizeBytes += contents.weight(member);
    }
  }
  return [...chosen].map((entry) => entries.get(entry, Word.slot));
}
