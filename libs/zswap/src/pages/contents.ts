import { PAGE_SIZE } from '#system';
import { Encoding } from '../codecs/codec.js';
import { checksumOf } from '../codecs/packed-page.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Account, Accounts } from './accounts.js';
import type { ColdGroups } from './cold-groups.js';
import type { DeviceUsage } from './device-usage.js';
import { Flag, formOf, Kind, kindIn, lengthIn, poolIdIn, Word, type EntryTable } from './entry-table.js';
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
    this.enter(entry);
  }

  /** Counts the content that the entry has. */
  enter(entry: number): void {
    const { entries } = this;
    if (entries.kind(entry) === Kind.grouped) this.groups.join(entries.reference(entry), entries.length(entry), entry);
    this.count(entry, 1);
  }

  /** Frees the pool memory that only this entry used, before the entry itself is freed. */
  detach(entry: number): void {
    this.count(entry, -1);
    this.free(this.entries.form(entry), this.entries.reference(entry));
  }

  /** Gives the entry new content, and only then frees the old. */
  replace(entry: number, form: number, reference: number): void {
    const oldForm = this.entries.form(entry);
    const oldReference = this.entries.reference(entry);
    this.repoint(entry, form, reference);
    this.free(oldForm, oldReference);
  }

  /** Hands the entry's content to a new one, and makes the entry an alias of that. */
  share(entry: number, shared: number, weight: number): void {
    this.copy(entry, shared);
    this.repoint(entry, formOf(Kind.alias, weight), shared);
  }

  /** Hands shared content to its last alias, before the shared entry is freed. */
  unshare(shared: number, alias: number): void {
    this.copy(shared, alias);
    this.count(shared, -1);
  }

  /** Hands shared content, with its charge, to another account. */
  transfer(shared: number, account: Account): void {
    this.count(shared, -1);
    this.entries.setAccountId(shared, account.id);
    this.enter(shared);
  }

  /** Replaces the content by an object in the current pool. Returns a negative number, changing nothing, if refused. */
  replaceByObject(entry: number, data: Uint8Array, encoding: number, priority: number): number {
    const pool = this.pools.current;
    const reference = pool.put(data);
    if (reference < 0) return reference;
    const form = formOf(Kind.object, data.length, encoding, pool.id, priority);
    if (this.entries.kind(entry) === Kind.empty) this.attach(entry, form, reference);
    else this.replace(entry, form, reference);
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

  private copy(from: number, to: number): void {
    this.repoint(to, this.entries.form(from), this.entries.reference(from));
    if (this.entries.has(from, Flag.hopeless)) this.markHopeless(to);
  }

  private repoint(entry: number, form: number, reference: number): void {
    this.count(entry, -1);
    this.entries.lower(entry, Flag.hopeless | Flag.warm);
    this.attach(entry, form, reference);
  }

  private free(form: number, reference: number): void {
    if (kindIn(form) === Kind.object) this.pools.free(poolIdIn(form), reference, lengthIn(form));
    else if (kindIn(form) === Kind.grouped) this.groups.leave(reference, lengthIn(form));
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
    const word = this.entries.get(entry, Word.form);
    const length = lengthIn(word);
    account.charge(sign * length, sign * this.pools.footprint(poolIdIn(word), length));
    if (this.entries.priority(entry) > 0) tally.cold += sign;
    else tally.hot += sign;
    if (length === PAGE_SIZE) tally.huge += sign;
    if (word & Flag.hopeless) tally.hopeless += sign;
  }
}
