import type { Cgroup } from '../cgroups/cgroup.js';
import type { Counters } from '../counters.js';
import type { Promoter } from '../devices/promoter.js';
import { unlessFaulty } from '../errors.js';
import type { Account, Accounts } from '../pages/accounts.js';
import type { Contents } from '../pages/contents.js';
import { Flag, type EntryTable } from '../pages/entry-table.js';
import type { PageStore } from '../pages/page-store.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Admission } from './admission.js';
import type { PoolLimit } from './pool-limit.js';

/** A cold page whose third read comes this soon after the second is made hot again. */
const WARM_SECONDS = 60;
/** A page in a swap file or Redis comes back if its second read is this soon after the first. */
const RETURN_SECONDS = 600;
/** Pages come back up to this part of each accept threshold. In a tighter pool they would only push others out. */
const RETURN_SHARE = 0.75;

/** Decides when a page that was slow to read is kept in a quicker form. */
export class Promotion implements Promoter {
  constructor(
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly contents: Contents,
    private readonly pages: PageStore,
    private readonly pools: PoolSet,
    private readonly admission: Admission,
    private readonly limit: PoolLimit,
    private readonly counters: Counters,
  ) {}

  /** One sweep over cold pages leaves them cold. Only a page that is read again and again leaves its group. */
  afterColdRead(entry: number, page: Uint8Array, tick: number): void {
    const { entries } = this;
    const content = entries.contentOf(entry);
    const wasReadLately = entries.has(content, Flag.referenced) && entries.ageSeconds(content, tick) <= WARM_SECONDS;
    if (!wasReadLately) return entries.lower(content, Flag.warm);
    if (!entries.has(content, Flag.warm)) return entries.raise(content, Flag.warm);
    this.ifRoom(content, () => {
      const { data, encoding } = this.pages.compress(page);
      const failure = unlessFaulty(() => this.contents.replaceByObject(content, data, encoding, 0));
      if (failure === 0) this.counters.promotedPages++;
    });
  }

  afterImageRead(entry: number, keep: (account: Account) => void): void {
    this.ifRoom(entry, keep);
  }

  /** One sweep, such as a backup's, leaves the pages where they are. */
  afterPackedRead(entry: number, ageSeconds: number, bringBack: (account: Account) => boolean): void {
    if (!this.entries.has(entry, Flag.warm)) return this.entries.raise(entry, Flag.warm);
    if (ageSeconds > RETURN_SECONDS || !this.hasAmpleRoom(this.accounts.of(entry))) return;
    this.ifRoom(entry, (account) => {
      if (bringBack(account)) this.counters.broughtBackPages++;
    });
  }

  private hasAmpleRoom({ device, cgroup }: Account): boolean {
    const { limit } = this;
    const isAmple = (usedBytes: number, limitBytes: number): boolean =>
      limitBytes === Infinity || usedBytes < limit.thresholdOf(limitBytes) * RETURN_SHARE;
    for (let group: Cgroup | undefined = cgroup; group; group = group.parent) {
      if (!isAmple(group.countedBytes, group.limitBytes)) return false;
    }
    if (device && !isAmple(device.footprintBytes, device.limitBytes)) return false;
    return isAmple(this.pools.usedBytes, limit.targetBytes);
  }

  private ifRoom(entry: number, promote: (account: Account) => void): void {
    const account = this.accounts.of(entry);
    if (!this.admission.checkRoom(account.device, account.cgroup)) return;
    promote(account);
    this.admission.noteGrowth(account.device, account.cgroup);
  }
}
