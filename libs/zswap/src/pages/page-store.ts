import type { Placement } from '#backing';
import { PAGE_SIZE } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Serial } from '../cipher/record-cipher.js';
import { Encoding } from '../codecs/codec.js';
import { compress } from '../codecs/codecs.js';
import { checksumOf, unpack, type PackedPage } from '../codecs/packed-page.js';
import { ZswapError } from '../errors.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Account, Accounts } from './accounts.js';
import type { Contents } from './contents.js';
import type { Deduplicator } from './deduplicator.js';
import { backedForm, Flag, formOf, Kind, Word, type EntryTable } from './entry-table.js';
import { copyOf } from './folio.js';
import { fillChecksum, isSameFilled, wordAt } from './same-filled.js';

/** Below this, compressing always pays. Above, it does only if the driver takes less than a page for the result. */
const NEARLY_HUGE_BYTES = 3584;

/** Where a record lies, with its serial if it is encrypted. */
export type StoredRecord = Placement & { readonly serial?: Serial };

/** The life of one page: added, read, perhaps written back, and removed. */
export class PageStore {
  // Room for any codec's worst case, which lets lz4 skip its bounds checks.
  private readonly compressedBuffer = new ArrayBuffer(PAGE_SIZE * 2);
  private readonly compressed = new Uint8Array(this.compressedBuffer);
  private readonly scratch = new Uint8Array(PAGE_SIZE);

  constructor(
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly contents: Contents,
    private readonly dedup: Deduplicator,
    private readonly pools: PoolSet,
    private readonly onCorruption: (error: ZswapError) => void,
  ) {}

  /** Makes an entry for the page, charged to the account but in no slot yet. Negative if the driver has no room. */
  add(page: Uint8Array, slot: number, account: Account, tick: number): number {
    if (isSameFilled(page)) return this.addSameFilled(wordAt(page, 0), wordAt(page, 4), slot, account, tick);
    return this.addToPool(this.entries.create(slot, account.id, checksumOf(page), tick), page, undefined, 0);
  }

  addSameFilled(low: number, high: number, slot: number, account: Account, tick: number): number {
    const { entries, contents } = this;
    const entry = entries.create(slot, account.id, fillChecksum(low, high), tick);
    entries.set(entry, Word.fillLow, low);
    entries.set(entry, Word.fillHigh, high);
    contents.attach(entry, formOf(Kind.sameFilled), 0);
    return entry;
  }

  /**
   * Gives a new entry its content, and returns it. The caller has the page, or its packed form, or both. If the driver
   * has no room, the entry is freed and the result is negative.
   */
  addToPool(entry: number, page: Uint8Array | undefined, packed: PackedPage | undefined, priority: number): number {
    const { entries, contents, dedup, accounts } = this;
    try {
      if (!page || !dedup.share(entry, page)) {
        const { data, encoding } = packed ?? this.compress(page as Uint8Array);
        const failure = contents.replaceByObject(entry, data, encoding, priority);
        if (failure < 0) return failure;
        dedup.offer(entry);
      }
      accounts.of(entry).lru.append(entry);
      return entry;
    } finally {
      if (entries.kind(entry) === Kind.empty) entries.free(entry);
    }
  }

  /** Makes an entry, in no slot yet, for a page that only a backing store has. */
  addBacked(record: StoredRecord, encoding: number, checksum: number, account: Account): number {
    const entry = this.entries.create(record.slot, account.id, checksum, this.entries.nowTick());
    this.entries.setSerial(entry, record.serial);
    this.contents.attach(entry, backedForm(record.length, encoding, record.serial), record.location);
    return entry;
  }

  /** Throws if the page is not whole. The entry then stays, so that the slot goes on failing and never gives zeros. */
  read(entry: number, target: Uint8Array): void {
    if (!this.contents.read(entry, target)) throw this.corruption(entry, 'in RAM');
  }

  /** Decodes what a backing store gave for the entry. Throws if the page is not whole, or did not decrypt. */
  readBacked(entry: number, stored: PackedPage | undefined, target: Uint8Array): void {
    const { entries } = this;
    if (!stored) throw this.corruption(entry, 'in its backing store', 'its record is not the one that was encrypted');
    if (!unpack(stored, entries.get(entry, Word.checksum), target)) {
      throw this.corruption(entry, 'in its backing store');
    }
    entries.set(entry, Word.accessTick, entries.nowTick());
    this.accounts.of(entry).cgroup.events.pswpin++;
  }

  /** Whether these bytes decode to the entry's page. */
  isPageOf(entry: number, packed: PackedPage): boolean {
    return unpack(packed, this.entries.get(entry, Word.checksum), this.scratch);
  }

  /** Notes that a client has read the page from RAM. */
  noteUse(entry: number, tick: number): void {
    const content = this.entries.contentOf(entry);
    this.entries.touch(entry, tick);
    if (content !== entry) this.entries.touch(content, tick);
    this.accounts.of(entry).cgroup.events.zswpin++;
  }

  /** Packs a page with the pool's compressor. The result is valid until the next call. */
  compress(page: Uint8Array): PackedPage {
    const pool = this.pools.current;
    const length = compress(pool.recipe.codec, page, this.compressed);
    if (length === 0 || length >= PAGE_SIZE || (length > NEARLY_HUGE_BYTES && pool.footprint(length) >= PAGE_SIZE)) {
      return { data: page, encoding: Encoding.raw };
    }
    return { data: new Uint8Array(this.compressedBuffer, 0, length), encoding: Encoding[pool.recipe.codec.algo] };
  }

  /** A packed copy of a page in the pool. It can be decoded alone, also if the page is squeezed or in a group. */
  pack(entry: number): PackedPage {
    const { entries } = this;
    const content = entries.contentOf(entry);
    if (entries.kind(content) === Kind.grouped || entries.isSqueezed(content)) {
      this.read(entry, this.scratch);
      const { data, encoding } = this.compress(this.scratch);
      return { data: copyOf(data), encoding };
    }
    const data = this.contents.storedBytes(content);
    const encoding = entries.encoding(content);
    // The copy is about to become the only one, so a driver's slip must show now.
    if (!data || !this.isPageOf(entry, { data, encoding })) {
      throw this.corruption(entry, 'in RAM');
    }
    return { data: copyOf(data), encoding };
  }

  isHuge(entry: number): boolean {
    return this.contents.isHuge(entry);
  }

  /** Whether the page, in the entry's place, would add nothing to the cgroup's charge. */
  takesNoMore(page: Uint8Array, entry: number, cgroup: Cgroup): boolean {
    const isOwnObject = this.entries.kind(entry) === Kind.object && this.accounts.of(entry).cgroup === cgroup;
    return isOwnObject && this.compress(page).data.length <= this.entries.length(entry);
  }

  /** Whether the page is in the pool, and its cgroup lets it go to a backing store. */
  mayLeaveRam(entry: number): boolean {
    return this.entries.isInPool(entry) && this.accounts.of(entry).cgroup.mayWriteBack;
  }

  /** Frees the page's RAM, now that a backing store has it. Returns how many bytes of the pool that freed. */
  moveToBacking(entry: number, { location, length, serial }: StoredRecord, encoding: number): number {
    const bytesBefore = this.pools.storedBytes;
    const content = this.entries.contentOf(entry);
    // The serial takes the place of the LRU's links, which no recovery reads.
    this.accounts.of(entry).lru.remove(entry);
    this.entries.setSerial(entry, serial);
    this.contents.replace(entry, backedForm(length, encoding, serial), location);
    this.dedup.withdraw(entry, content);
    this.entries.lower(entry, Flag.idle);
    this.accounts.of(entry).cgroup.events.zswpwb++;
    return bytesBefore - this.pools.storedBytes;
  }

  /** Points a backed entry, whose record is plain, at an encrypted copy of it. */
  moveToEncrypted(entry: number, { location, length, serial }: StoredRecord): void {
    this.entries.setSerial(entry, serial);
    this.contents.replace(entry, backedForm(length, this.entries.encoding(entry), serial), location);
  }

  remove(entry: number): void {
    if (this.entries.isInPool(entry)) this.leavePool(entry, this.entries.contentOf(entry));
    this.contents.detach(entry);
    this.entries.free(entry);
  }

  /** Makes a page that is in no pool, and not counted, fail every read until it is written again. */
  spoil(entry: number): void {
    this.entries.set(entry, Word.fillLow, 1);
    this.entries.set(entry, Word.fillHigh, ~fillChecksum(1, this.entries.get(entry, Word.checksum)));
    this.entries.setContent(entry, formOf(Kind.sameFilled), 0);
  }

  private leavePool(entry: number, content: number): void {
    this.accounts.of(entry).lru.remove(entry);
    this.dedup.withdraw(entry, content);
  }

  private corruption(entry: number, where: string, sign = 'it fails its checksum'): ZswapError {
    const { device } = this.accounts.of(entry);
    const page = device ? `Page ${this.entries.get(entry, Word.slot)} of ${device.deviceName}` : 'A shared page';
    const error = new ZswapError('corrupt_page', `${page} is damaged ${where}: ${sign}`);
    this.onCorruption(error);
    return error;
  }
}
