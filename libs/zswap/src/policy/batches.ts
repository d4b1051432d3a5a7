// A batch waits for a free lane, and by then an entry's id may name another page. So batches name slots or groups.
import type { Slots } from '../devices/slots.js';
import { MAX_GROUP_PAGES } from '../limits.js';
import type { Account } from '../pages/accounts.js';
import type { ColdGroups } from '../pages/cold-groups.js';
import type { PageTables } from '../pages/page-tables.js';

/** Gives the content entries to be compressed together, as things stand when it is called. */
export type Batch = () => number[];

/** How many slots or groups are looked at before an empty batch lets the caller pause. */
const SCAN_STEPS = 256;

/** Neighbouring pages of one cgroup, in slot order. A raw page goes alone, so that only it is marked hopeless. */
export function* pageBatches(
  { entries, accounts, contents }: PageTables,
  slots: Slots,
  groupPages: number,
  isChosen: (entry: number) => boolean,
): Generator<Batch> {
  const contentAt = (slot: number): number => {
    const entry = slots.index.get(slot);
    return entry !== 0 && isChosen(entry) ? entries.contentOf(entry) : 0;
  };
  const batchOf =
    (account: Account, members: Iterable<number>): Batch =>
    () =>
      [...new Set([...members].map(contentAt))].filter((content) => content !== 0 && accounts.of(content) === account);

  /** The slots gathered for each account, by their content, which several may share. */
  const gathering = new Map<Account, Map<number, number>>();
  for (let slot = slots.index.next(0), step = 1; slot < Infinity; slot = slots.index.next(slot + 1), step++) {
    if (step % SCAN_STEPS === 0) yield () => [];
    const content = contentAt(slot);
    if (content === 0) continue;
    const account = accounts.of(content);
    if (contents.isHuge(content)) {
      yield batchOf(account, [slot]);
      continue;
    }
    const members = (gathering.get(account) ?? new Map<number, number>()).set(content, slot);
    gathering.set(account, members);
    if (members.size < groupPages) continue;
    gathering.delete(account);
    yield batchOf(account, members.values());
  }
  for (const [account, members] of gathering) yield batchOf(account, members.values());
}

/** The live pages of the groups that `isChosen` picks, several groups of one account to a batch where they fit. */
export function* groupBatches(
  groups: ColdGroups,
  groupPages: number,
  isChosen: (group: number) => boolean,
): Generator<Batch> {
  const batchOf =
    (account: Account, chosen: readonly number[]): Batch =>
    () => {
      const current = chosen.filter((group) => groups.records.has(group) && groups.account(group) === account);
      return current.flatMap((group) => groups.members(group)).slice(0, MAX_GROUP_PAGES);
    };

  const gathering = new Map<Account, { chosen: number[]; pageCount: number }>();
  for (let group = 1; group <= groups.highestId; group++) {
    if (group % SCAN_STEPS === 0) yield () => [];
    if (!groups.records.has(group) || !isChosen(group)) continue;
    const account = groups.account(group);
    const liveCount = groups.liveCount(group);
    const open = gathering.get(account);
    if (open && open.pageCount + liveCount <= groupPages) {
      open.chosen.push(group);
      open.pageCount += liveCount;
      continue;
    }
    gathering.set(account, { chosen: [group], pageCount: liveCount });
    if (open) yield batchOf(account, open.chosen);
  }
  for (const [account, { chosen }] of gathering) yield batchOf(account, chosen);
}
