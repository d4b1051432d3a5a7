// A cold group is up to 12 pages of one cgroup, compressed together and stored under one pool reference:
//
//   word 0       reference, bits 0..31
//   word 1       | account 16 | reference, bits 32..47 |
//   word 2       | length 16 | shelf 2 | filter 2 | pages 4 | unused 1 | pool 5 | encoding 2 |
//   word 3       how many pages are live
//   words 4..15  the entry at each position, or 0 where that page is dead
//
// The whole length is charged to the group's account, which is always that of one of its live pages. If the group
// names the shelf of a dictionary, all its pages are of that account.
import { PAGE_SIZE, RecordTable, type SharedMemory } from '#system';
import { Encoding } from '../codecs/codec.js';
import { decode } from '../codecs/codecs.js';
import { restorePointers } from '../codecs/pointer-filter.js';
import type { Counters } from '../counters.js';
import { MAX_GROUP_PAGES } from '../limits.js';
import type { PoolSet } from '../pools/pool-set.js';
import { NO_MEMORY } from '../pools/pool.js';
import type { Account, Accounts } from './accounts.js';
import { NO_SHELF, type Dictionaries, type ShelvedDictionary } from './dictionaries.js';

const [REFERENCE_LOW, REFERENCE_HIGH, FORM, LIVE_COUNT, MEMBERS] = [0, 1, 2, 3, 4];
const CACHED_GROUPS = 4;

/** Pages compressed together. */
export interface GroupImage {
  readonly data: Uint8Array;
  readonly encoding: number;
  readonly pageCount: number;
  /** The pointer filter that the pages went through first. */
  readonly filter: number;
}

/** A decompressed group, kept so that its neighbours cost no second decompression. */
class OpenGroup {
  group = 0;
  /** One bit per page that is still filtered. */
  filteredPages = 0;
  readonly words = new Int32Array((MAX_GROUP_PAGES * PAGE_SIZE) / 4);
}

export class ColdGroups {
  readonly records: RecordTable;
  /** No group has a higher id. */
  highestId = 0;
  /** Positions whose page has left, over all groups. */
  deadPages = 0;
  /** Rises whenever a page leaves a group. */
  departures = 0;

  /** The most recently used comes first. */
  private readonly open = Array.from({ length: CACHED_GROUPS }, () => new OpenGroup());
  private readonly scratch = new Uint8Array(MAX_GROUP_PAGES * PAGE_SIZE);

  constructor(
    private readonly pools: PoolSet,
    private readonly accounts: Accounts,
    private readonly dictionaries: Dictionaries,
    private readonly counters: Counters,
    memory?: SharedMemory,
  ) {
    this.records = new RecordTable(64, memory?.table('groups'));
  }

  /** Stores a group whose positions are all dead, for `join` to fill. Returns its id, or a negative number. */
  create(image: GroupImage, account: Account, dictionary?: ShelvedDictionary): number {
    return this.dictionaries.storeWith(dictionary, () => this.put(image, account, dictionary?.shelf ?? NO_SHELF));
  }

  /** Keeps a group that the last process left, with all its positions dead, if `adoptObject` keeps its bytes. */
  adopt(
    group: number,
    account: Account,
    adoptObject: (poolId: number, reference: number, length: number) => boolean,
  ): boolean {
    const isSound = this.records.isReadable(group) && this.pageCount(group) <= MAX_GROUP_PAGES;
    if (!isSound || !this.dictionaries.adopt(account, this.shelf(group), adoptObject)) return false;
    if (!adoptObject(this.poolId(group), this.reference(group), this.length(group))) return false;
    this.records.adopt(group);
    this.enter(group, account);
    return true;
  }

  join(group: number, position: number, entry: number): void {
    const isNew = this.memberAt(group, position) === 0;
    this.records.set(group, MEMBERS + position, entry);
    if (!isNew) return this.settleAccount(group);
    this.records.set(group, LIVE_COUNT, this.liveCount(group) + 1);
    this.deadPages--;
  }

  leave(group: number, position: number): void {
    this.records.set(group, MEMBERS + position, 0);
    this.records.set(group, LIVE_COUNT, this.liveCount(group) - 1);
    this.deadPages++;
    this.departures++;
    if (this.liveCount(group) === 0) this.destroy(group);
    else this.settleAccount(group);
  }

  memberAt(group: number, position: number): number {
    return this.records.get(group, MEMBERS + position);
  }

  members(group: number): number[] {
    const all = Array.from({ length: this.pageCount(group) }, (_, position) => this.memberAt(group, position));
    return all.filter((entry) => entry !== 0);
  }

  liveCount(group: number): number {
    return this.records.get(group, LIVE_COUNT);
  }

  pageCount(group: number): number {
    return (this.records.get(group, FORM) >>> 8) & 15;
  }

  length(group: number): number {
    return this.records.get(group, FORM) >>> 16;
  }

  poolId(group: number): number {
    return (this.records.get(group, FORM) >>> 2) & 31;
  }

  shelf(group: number): number {
    return (this.records.get(group, FORM) >>> 14) & 3;
  }

  account(group: number): Account {
    return this.accounts.get(this.records.get(group, REFERENCE_HIGH) >>> 16);
  }

  isOpen(group: number): boolean {
    return this.open.some((open) => open.group === group);
  }

  /** Forgets the decompressed copy, if there is one. */
  close(group: number): void {
    for (const open of this.open) if (open.group === group) open.group = 0;
  }

  /** Copies one page into `target`, and tells whether the group could be decompressed. */
  read(group: number, position: number, target: Uint8Array): boolean {
    const open = this.decompressed(group);
    if (!open) return false;
    if (open.filteredPages & (1 << position)) restorePointers(open.words, position, this.filter(group));
    open.filteredPages &= ~(1 << position);
    target.set(new Uint8Array(open.words.buffer, position * PAGE_SIZE, PAGE_SIZE));
    return true;
  }

  /** A copy of the group as it is stored, unless the driver has lost it. */
  image(group: number): GroupImage | undefined {
    const form = this.records.get(group, FORM);
    const data = Buffer.allocUnsafe(this.length(group));
    if (!this.decodeInto(group, Encoding.raw, data)) return undefined;
    return { data, encoding: form & 3, pageCount: this.pageCount(group), filter: this.filter(group) };
  }

  private put(image: GroupImage, account: Account, shelf: number): number {
    const pool = this.pools.current;
    const reference = pool.put(image.data);
    if (reference < 0) return reference;
    const group = this.records.tryAllocate();
    if (group === 0) {
      this.pools.free(pool.id, reference, image.data.length);
      return NO_MEMORY;
    }
    const form = image.encoding | (pool.id << 2) | (image.pageCount << 8) | (image.filter << 12) | (shelf << 14);
    this.records.set(group, REFERENCE_LOW, reference);
    this.records.set(group, REFERENCE_HIGH, reference / 2 ** 32);
    this.records.set(group, FORM, form | (image.data.length << 16));
    this.enter(group, account);
    return group;
  }

  private decompressed(group: number): OpenGroup | undefined {
    const index = this.open.findIndex((open) => open.group === group);
    const [open] = this.open.splice(index, 1);
    this.open.unshift(open);
    if (index >= 0) return open;

    const form = this.records.get(group, FORM);
    open.group = 0;
    this.counters.groupDecompressions++;
    const pages = new Uint8Array(open.words.buffer, 0, this.pageCount(group) * PAGE_SIZE);
    if (!this.decodePages(group, form & 3, pages)) return undefined;
    open.group = group;
    open.filteredPages = -1;
    return open;
  }

  private decodePages(group: number, encoding: number, pages: Uint8Array): boolean {
    const dictionary = this.dictionaries.at(this.account(group), this.shelf(group));
    if (!dictionary) return this.decodeInto(group, encoding, pages);
    const data = this.scratch.subarray(0, this.length(group));
    return this.decodeInto(group, Encoding.raw, data) && decode(encoding, data, data.length, pages, dictionary);
  }

  private decodeInto(group: number, encoding: number, target: Uint8Array): boolean {
    return this.pools.get(this.poolId(group)).read(this.reference(group), this.length(group), encoding, target);
  }

  private filter(group: number): number {
    return (this.records.get(group, FORM) >>> 12) & 3;
  }

  private reference(group: number): number {
    return (this.records.get(group, REFERENCE_HIGH) & 0xffff) * 2 ** 32 + this.records.get(group, REFERENCE_LOW);
  }

  /** Deduplication can move all of the payer's pages to other accounts. The charge then moves to one of those. */
  private settleAccount(group: number): void {
    const payer = this.account(group);
    let heir = payer;
    for (let position = this.pageCount(group) - 1; position >= 0; position--) {
      const member = this.memberAt(group, position);
      if (member !== 0 && (heir = this.accounts.of(member)) === payer) return;
    }
    this.charge(group, payer, -1);
    this.charge(group, heir, 1);
    this.setAccount(group, heir);
  }

  private enter(group: number, account: Account): void {
    for (let word = LIVE_COUNT; word < MEMBERS + MAX_GROUP_PAGES; word++) this.records.set(group, word, 0);
    this.setAccount(group, account);
    this.highestId = Math.max(this.highestId, group);
    this.deadPages += this.pageCount(group);
    this.charge(group, account, 1);
    this.dictionaries.hold(account, this.shelf(group));
  }

  private charge(group: number, account: Account, sign: number): void {
    const length = this.length(group);
    account.charge(sign * length, sign * this.pools.footprint(this.poolId(group), length));
  }

  private setAccount(group: number, { id }: Account): void {
    this.records.set(group, REFERENCE_HIGH, (id << 16) | (this.records.get(group, REFERENCE_HIGH) & 0xffff));
  }

  private destroy(group: number): void {
    // The id is about to be reused, perhaps by another tenant.
    this.close(group);
    this.charge(group, this.account(group), -1);
    this.pools.free(this.poolId(group), this.reference(group), this.length(group));
    this.dictionaries.release(this.account(group), this.shelf(group));
    this.deadPages -= this.pageCount(group);
    this.records.free(group);
  }
}
