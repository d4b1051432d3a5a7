import { PAGE_SIZE } from '#system';
import type { Counters } from '../counters.js';
import type { Account, Accounts } from './accounts.js';
import type { Contents } from './contents.js';
import type { DeviceUsage } from './device-usage.js';
import { DedupIndex } from './dedup-index.js';
import { NO_SHELF } from './dictionaries.js';
import { formOf, Kind, Word, type EntryTable } from './entry-table.js';
import { Holdings } from './holdings.js';

/** Off; among the pages of each cgroup; or among all pages, where timing tells a tenant what others hold. */
export type DedupMode = boolean | 'global';

// Shared content is on no LRU, so these words are free for other uses.
const [WEIGHT, ALIASES_XORED] = [Word.older, Word.younger];
/** Checksums are easy to forge, so a store compares only this many pages. */
const MAX_COMPARISONS = 4;

/**
 * Lets equal pages share one content entry. One of the accounts that have an alias pays for it: the first, and when that
 * has none left, another. Content that is down to one alias goes back to that alias.
 */
export class Deduplicator {
  /** The weights of the content that is shared. */
  contentBytes = 0;
  mode: DedupMode = false;
  readonly holdings: Holdings;

  private index: DedupIndex | undefined;
  private readonly candidate = new Uint8Array(PAGE_SIZE);

  constructor(
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly contents: Contents,
    private readonly counters: Counters,
  ) {
    this.holdings = new Holdings(entries);
  }

  /** Pages that are stored already stay as they are, shared or not, and are no longer found. */
  switchTo(mode: DedupMode): void {
    if (mode === this.mode) return;
    this.mode = mode;
    const hashOf = (entry: number): number =>
      this.hash(this.entries.get(entry, Word.checksum), this.accounts.of(entry));
    this.index = mode ? new DedupIndex(hashOf) : undefined;
  }

  get indexBytes(): number {
    return (this.index?.sizeBytes ?? 0) + this.holdings.indexBytes;
  }

  /** Makes the entry an alias of an equal page, and tells whether there was one. */
  share(entry: number, page: Uint8Array): boolean {
    const twin = this.index ? this.findTwin(this.index, entry, page) : 0;
    if (twin === 0 || !this.contents.giveUpDictionary(twin, page) || !this.shareWith(entry, twin)) return false;
    this.counters.dedupHits++;
    return true;
  }

  /** Makes the entry an alias of a page that is known to be equal, and frees any content that it had. False if it cannot. */
  shareWith(entry: number, twin: number): boolean {
    const { entries } = this;
    const held = entries.contentOf(twin);
    const content = this.accounts.of(held).device ? this.extractContent(held) : held;
    if (content === 0) return false;
    const form = formOf(Kind.alias, entries.get(content, WEIGHT));
    if (entries.kind(entry) === Kind.empty) this.contents.attach(entry, form, content);
    else this.contents.replace(entry, form, content);
    this.countAlias(entry, content, 1);
    const lastUse = Math.max(entries.get(content, Word.accessTick), entries.get(entry, Word.accessTick));
    entries.set(content, Word.accessTick, lastUse);
    return true;
  }

  /** Shares or else offers an entry that has content already. `scratch` takes its page. */
  merge(entry: number, scratch: Uint8Array): void {
    if (!this.contents.read(entry, scratch) || !this.share(entry, scratch)) this.offer(entry);
  }

  /** Offers the entry's content to later pages. */
  offer(entry: number): void {
    this.index?.add(entry);
  }

  /** To be called when the entry no longer points to `content`, which was the entry itself unless it was an alias. */
  withdraw(entry: number, content: number): void {
    if (content === entry) return this.index?.delete(entry);
    this.countAlias(entry, content, -1);
    this.settle(content);
  }

  /** Counts an alias that was left by the last process. With `isFirst`, its content is counted too. */
  adopt(alias: number, isFirst: boolean): void {
    const content = this.entries.reference(alias);
    if (isFirst) {
      this.beginSharing(content, this.entries.length(alias));
      this.offer(content);
    }
    this.countAlias(alias, content, 1);
  }

  /** Hands shared content to its alias, if only one is left, and otherwise sees to it that a holder pays. */
  settle(content: number): void {
    const { entries } = this;
    if (!this.holdings.hasOneAlias(content)) return this.settlePayer(content);
    const last = entries.get(content, ALIASES_XORED);
    this.countAlias(last, content, -1);
    this.contentBytes -= entries.get(content, WEIGHT);
    this.index?.delete(content);
    this.contents.unshare(content, last);
    this.offer(last);
    entries.free(content);
  }

  /** If the heir can have no account for it, the charge stays until the next alias goes. */
  private settlePayer(content: number): void {
    const { accounts, holdings } = this;
    const { holder } = accounts.of(content);
    if (holder && accounts.get(holder.id) === holder && holdings.aliasCount(content, holder.id) > 0) return;
    const heir = accounts.openSharing(accounts.get(holdings.anyHolder(content)));
    if (!heir) return;
    this.index?.delete(content);
    this.contents.transfer(content, heir);
    this.offer(content);
  }

  /** Salted by cgroup, so that a page which many tenants hold does not crowd one spot of the index. */
  private hash(checksum: number, account: Account): number {
    return this.mode === 'global' ? checksum : (checksum ^ Math.imul(account.salt, 0x9e3779b1)) >>> 0;
  }

  private findTwin(index: DedupIndex, entry: number, page: Uint8Array): number {
    const account = this.accounts.of(entry);
    let comparisons = 0;
    return index.find(this.hash(this.entries.get(entry, Word.checksum), account), (other) => {
      if (this.mode !== 'global' && this.accounts.of(other).cgroup !== account.cgroup) return false;
      if (comparisons++ >= MAX_COMPARISONS) return false;
      this.counters.dedupComparisons++;
      return this.contents.read(other, this.candidate) && Buffer.compare(this.candidate, page) === 0;
    });
  }

  /** Moves a page's content to an entry of its own, and makes the page its first alias. Returns that, or 0. */
  private extractContent(entry: number): number {
    const { entries } = this;
    const account = this.contents.shelfOf(entry) === NO_SHELF && this.accounts.openSharing(this.accounts.of(entry));
    if (!account) return 0;
    const content = entries.create(
      0,
      account.id,
      entries.get(entry, Word.checksum),
      entries.get(entry, Word.accessTick),
    );
    this.beginSharing(content, this.contents.weight(entry));
    this.index?.delete(entry);
    this.contents.share(entry, content, entries.get(content, WEIGHT));
    this.offer(content);
    this.countAlias(entry, content, 1);
    return content;
  }

  private beginSharing(content: number, weight: number): void {
    this.holdings.begin(content);
    this.entries.set(content, WEIGHT, weight);
    this.entries.set(content, ALIASES_XORED, 0);
    this.contentBytes += weight;
  }

  private countAlias(alias: number, content: number, sign: number): void {
    const { entries } = this;
    const { id, device } = this.accounts.of(alias);
    const isOnlyOne = sign > 0 ? this.holdings.add(content, id) : this.holdings.remove(content, id);
    if (isOnlyOne) (device as DeviceUsage).heldBytes += sign * entries.get(content, WEIGHT);
    entries.set(content, ALIASES_XORED, entries.get(content, ALIASES_XORED) ^ alias);
  }
}
