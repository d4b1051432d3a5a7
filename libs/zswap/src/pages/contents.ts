import { PAGE_SIZE } from '#system';
import { Encoding } from '../codecs/codec.js';
import { checksumOf, type PackedPage } from '../codecs/packed-page.js';
import { squeeze, unsqueeze } from '../codecs/squeezed-page.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Account, Accounts } from './accounts.js';
import type { ColdGroups } from './cold-groups.js';
import type { DeviceUsage } from './device-usage.js';
import { NO_SHELF, type Dictionaries, type ShelvedDictionary } from './dictionaries.js';
import {
  Flag,
  formOf,
  Kind,
  kindIn,
  lengthIn,
  poolIdIn,
  shelfIn,
  squeezedForm,
  withPriority,
  Word,
  type EntryTable,
} from './entry-table.js';
import { fillChecksum, fillPage } from './same-filled.js';

export const PAGE_TYPES = ['idle', 'huge', 'huge_idle', 'incompressible'] as const;

/** zram's ways of choosing pages: marked idle; kept raw; both; or found hopeless by recompression. */
export type PageType = (typeof PAGE_TYPES)[number];

/** Gives entries their content and takes it away again. Every tally and every charge for an entry is made here. */
export class Contents {
  private readonly scratch = new ArrayBuffer(PAGE_SIZE);

  constructor(
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly pools: PoolSet,
    private readonly groups: ColdGroups,
    private readonly dictionaries: Dictionaries,
  ) {}

  /** Gives content to an entry that has none. */
  attach(entry: number, form: number, reference: number): void {
    this.entries.setContent(entry, form, reference);
    this.enter(entry);
  }

  /** Counts the content that the entry has. */
  enter(entry: number): void {
    const { entries } = this;
    const form = entries.form(entry);
    if (kindIn(form) === Kind.grouped) this.groups.join(entries.reference(entry), lengthIn(form), entry);
    if (shelfIn(form) !== NO_SHELF) this.dictionaries.hold(this.accounts.of(entry), shelfIn(form));
    this.count(entry, 1);
  }

  /** Frees the pool memory that only this entry used, before the entry itself is freed. */
  detach(entry: number): void {
    this.count(entry, -1);
    this.free(entry, this.entries.form(entry), this.entries.reference(entry));
  }

  /** Gives the entry new content, and only then frees the old. */
  replace(entry: number, form: number, reference: number): void {
    const oldForm = this.entries.form(entry);
    const oldReference = this.entries.reference(entry);
    this.repoint(entry, form, reference);
    this.free(entry, oldForm, oldReference);
  }

  /** Hands the entry's content, which must use no dictionary, to a new one, and makes the entry an alias of that. */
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
    return this.putObject(entry, data, formOf(Kind.object, data.length, encoding, this.pools.current.id, priority));
  }

  /** Like `replaceByObject`, for a squeezed page. The dictionary must be of the entry's account. */
  replaceBySqueezed(entry: number, page: PackedPage, priority: number, dictionary?: ShelvedDictionary): number {
    const form = formOf(Kind.object, page.data.length, page.encoding, this.pools.current.id, priority);
    return this.dictionaries.storeWith(dictionary, () =>
      this.putObject(entry, page.data, squeezedForm(form, dictionary?.shelf ?? NO_SHELF)),
    );
  }

  /** Has the entry, which holds this page, do without a dictionary, so that others can share it. False if refused. */
  giveUpDictionary(entry: number, page: Uint8Array): boolean {
    if (this.shelfOf(entry) === NO_SHELF) return true;
    const target = new Uint8Array(PAGE_SIZE);
    const data = target.subarray(0, squeeze(page, { algo: 'zstd', level: 3 }, undefined, target));
    if (data.length === 0) return this.replaceByObject(entry, page, Encoding.raw, 0) === 0;
    return this.replaceBySqueezed(entry, { data, encoding: Encoding.zstd }, 0) === 0;
  }

  /** The shelf of the dictionary that an object or a grouped page needs. */
  shelfOf(entry: number): number {
    const { entries } = this;
    return entries.kind(entry) === Kind.grouped
      ? this.groups.shelf(entries.reference(entry))
      : shelfIn(entries.form(entry));
  }

  /** An object's bytes as they are stored, valid until the next call. Nothing if the driver has lost them. */
  storedBytes(entry: number): Uint8Array | undefined {
    const { entries } = this;
    const data = new Uint8Array(this.scratch, 0, Math.min(PAGE_SIZE, entries.length(entry)));
    const pool = this.pools.get(entries.poolId(entry));
    return pool.read(entries.reference(entry), data.length, Encoding.raw, data) ? data : undefined;
  }

  markHopeless(entry: number): void {
    this.count(entry, -1);
    this.entries.raise(entry, Flag.hopeless);
    this.count(entry, 1);
  }

  /** Notes that the secondary codec of this priority has had its turn on an object that stays as it is. */
  markCold(entry: number, priority: number): void {
    const { entries } = this;
    this.count(entry, -1);
    entries.setContent(entry, withPriority(entries.form(entry), priority), entries.reference(entry));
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
        if (entries.isSqueezed(entry)) return this.readSqueezed(entry, target) && checksumOf(target) === checksum;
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

  private readSqueezed(entry: number, target: Uint8Array): boolean {
    const dictionary = this.dictionaries.at(this.accounts.of(entry), shelfIn(this.entries.form(entry)));
    const data = this.storedBytes(entry);
    return data !== undefined && unsqueeze(data, this.entries.encoding(entry), dictionary, target);
  }

  private putObject(entry: number, data: Uint8Array, form: number): number {
    const reference = this.pools.current.put(data);
    if (reference < 0) return reference;
    if (this.entries.kind(entry) === Kind.empty) this.attach(entry, form, reference);
    else this.replace(entry, form, reference);
    return 0;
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

  private free(entry: number, form: number, reference: number): void {
    if (kindIn(form) === Kind.object) this.pools.free(poolIdIn(form), reference, lengthIn(form));
    else if (kindIn(form) === Kind.grouped) this.groups.leave(reference, lengthIn(form));
    if (shelfIn(form) !== NO_SHELF) this.dictionaries.release(this.accounts.of(entry), shelfIn(form));
  }

  private count(entry: number, sign: number): void {
    const account = this.accounts.of(entry);
    const { tally } = account;
    const kind = this.entries.kind(entry);
    if (kind === Kind.object) this.countObject(entry, account, sign);
    else if (kind === Kind.grouped) tally.cold += sign;
    else if (kind === Kind.sameFilled) tally.sameFilled += sign;
    else if (kind === Kind.backed) {
      tally.backed += sign;
      if (this.entries.isEncrypted(entry)) tally.encrypted += sign;
    } else if (kind === Kind.alias) {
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
    if (this.entries.isSqueezed(entry) && this.entries.priority(entry) === 0) tally.squeezed += sign;
    if (length === PAGE_SIZE) tally.huge += sign;
    if (word & Flag.hopeless) tally.hopeless += sign;
  }
}
