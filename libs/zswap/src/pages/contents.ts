import { PAGE_SIZE } from '#system';
import { Encoding } from '../codecs/codec.js';
import { checksumOf } from '../codecs/packed-page.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Account, Accounts } from './accounts.js';
import type { ColdGroups } from './cold-groups.js';
import type { DeviceUsage } from './device-usage.js';
import { Flag, formOf, Kind, Word, type EntryTable } from './entry-table.js';
import { fillChecksum, fillPage } from './same-filled.js';

export const PAGE_TYPES = ['idle', 'huge', 'huge_idle', 'incompressible'] as const;

/** zram's ways of choosing pages: marked idle; kept raw; both; or found hopeless by recompression. */
export type PageType = (typeof PAGE_TYPES)[number];

/** Gives entries their content and takes it away again. Every tally and every charge for an entry is made here. */
export class Contents {
  constructor(
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly pools: PoolSet,
    private readonly groups: ColdGroups,
  ) {}

  /** Gives content to an entry that has none. */
  attach(entry: number, form: number, reference: number): void {
    this.entries.setContent(entry, form, reference);
    if (this.entries.kind(entry) === Kind.grouped) this.groups.join(reference, this.entries.length(entry), entry);
    this.count(entry, 1);
  }

  /** Takes the entry's content, and frees the pool memory that only it used. */
  detach(entry: number): void {
    const { entries } = this;
    const kind = entries.kind(entry);
    if (kind === Kind.object) this.pools.free(entries.poolId(entry), entries.reference(entry), entries.length(entry));
    else if (kind === Kind.grouped) this.groups.leave(entries.reference(entry), entries.length(entry));
    this.forget(entry);
  }

  /** Hands content over to an entry that has none. */
  move(from: number, to: number): void {
    const { entries } = this;
    if (entries.has(from, Flag.hopeless)) entries.raise(to, Flag.hopeless);
    this.attach(to, entries.form(from), entries.reference(from));
    this.forget(from);
  }

  /** Replaces the content by an object in the current pool. Returns a negative number, changing nothing, if refused. */
  replaceByObject(entry: number, data: Uint8Array, encoding: number, priority: number): number {
    const pool = this.pools.current;
    const reference = pool.put(data);
    if (reference < 0) return reference;
    if (this.entries.kind(entry) !== Kind.empty) this.detach(entry);
    this.attach(entry, formOf(Kind.object, data.length, encoding, pool.id, priority), reference);
    return 0;
  }

  markHopeless(entry: number): void {
    this.count(entry, -1);
    this.entries.raise(entry, Flag.hopeless);
    this.count(entry, 1);
  }

  /** Whether the entry is a page that is kept raw. */
  isHuge(entry: number): boolean {
    return this.entries.kind(entry) === Kind.object && this.entries.encoding(entry) === Encoding.raw;
  }

  /** Whether the entry is a page in the pool, of this type if one is given. */
  isOfType(entry: number, type: PageType | undefined): boolean {
    const { entries } = this;
    if (!entries.isInPool(entry)) return false;
    const content = entries.contentOf(entry);
    if (type === 'incompressible') return entries.has(content, Flag.hopeless);
    if ((type === 'idle' || type === 'huge_idle') && !entries.has(entry, Flag.idle)) return false;
    return (type !== 'huge' && type !== 'huge_idle') || this.isHuge(content);
  }

  /** Whether reading the page means decompressing a whole group. */
  isCostlyToRead(entry: number): boolean {
    const content = this.entries.contentOf(entry);
    return this.entries.kind(content) === Kind.grouped && !this.groups.isOpen(this.entries.reference(content));
  }

  /** The pages that must all leave RAM for this one's memory to be freed. */
  neighbours(entry: number): number[] {
    return this.entries.kind(entry) === Kind.grouped ? this.groups.members(this.entries.reference(entry)) : [entry];
  }

  /** The stored bytes that an object stands for, or a grouped page's even share of its group. */
  weight(entry: number): number {
    if (this.entries.kind(entry) !== Kind.grouped) return this.entries.length(entry);
    const group = this.entries.reference(entry);
    return Math.ceil(this.groups.length(group) / this.groups.pageCount(group));
  }

  /** Decodes a page that is in RAM, and tells whether it is whole. */
  read(entry: number, target: Uint8Array): boolean {
    const { entries } = this;
    const checksum = entries.get(entry, Word.checksum);
    const reference = entries.reference(entry);
    switch (entries.kind(entry)) {
      case Kind.object: {
        const pool = this.pools.get(entries.poolId(entry));
        const isDecoded = pool.read(reference, entries.length(entry), entries.encoding(entry), target);
        return isDecoded && checksumOf(target) === checksum;
      }
      case Kind.grouped:
        if (this.groups.read(reference, entries.length(entry), target) && checksumOf(target) === checksum) return true;
        // The driver may have slipped only this once.
        this.groups.close(reference);
        return false;
      case Kind.alias:
        return this.read(reference, target);
      case Kind.sameFilled:
        fillPage(target, entries.get(entry, Word.fillLow), entries.get(entry, Word.fillHigh));
        return fillChecksum(entries.get(entry, Word.fillLow), entries.get(entry, Word.fillHigh)) === checksum;
      default:
        throw new Error(`Entry ${entry} is not in RAM`);
    }
  }

  private forget(entry: number): void {
    this.count(entry, -1);
    this.entries.setContent(entry, formOf(Kind.empty), 0);
    this.entries.lower(entry, Flag.hopeless | Flag.warm);
  }

  private count(entry: number, sign: number): void {
    const account = this.accounts.of(entry);
    const { tally } = account;
    const kind = this.entries.kind(entry);
    if (kind === Kind.object) this.countObject(entry, account, sign);
    else if (kind === Kind.grouped) tally.cold += sign;
    else if (kind === Kind.sameFilled) tally.sameFilled += sign;
    else if (kind === Kind.backed) tally.backed += sign;
    else if (kind === Kind.alias) {
      tally.shared += sign;
      this.accounts.shared.aliasBytes += sign * this.entries.length(entry);
      (account.device as DeviceUsage).aliasBytes += sign * this.entries.length(entry);
    }
  }

  private countObject(entry: number, account: Account, sign: number): void {
    const { tally } = account;
    const length = this.entries.length(entry);
    account.charge(sign * length);
    if (this.entries.priority(entry) > 0) tally.cold += sign;
    else tally.hot += sign;
    if (length === PAGE_SIZE) tally.huge += sign;
    if (this.entries.has(entry, Flag.hopeless)) tally.hopeless += sign;
  }
}
