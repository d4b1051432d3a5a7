import { PAGE_SIZE } from '#system';
import type { Account } from './accounts.js';
import { Encoding } from '../codecs/codec.js';
import { compress, decode } from '../codecs/codecs.js';
import type { Core } from '../api/core.js';
import { Flag, formOf, Kind, Word } from './entry-table.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import { checksumOf } from './contents.js';
import { copyOf } from './folio.js';
import { fillChecksum, isSameFilled, wordAt } from './same-filled.js';

/** Below this, compressing always pays. Above, it does only if the driver takes less than a page for the result. */
const NEARLY_HUGE_BYTES = 3584;
/** A cold page whose third read comes this soon after the second is made hot again. */
const WARM_SECONDS = 60;

/** A page as it is stored or sent to a backing store. */
export interface PackedPage {
  readonly data: Uint8Array;
  readonly encoding: number;
}

/** The life of one page in RAM: added, read, perhaps written back, and removed. */
export class PageStore {
  // Room for any codec's worst case, which lets lz4 skip its bounds checks.
  private readonly compressedBuffer = new ArrayBuffer(PAGE_SIZE * 2);
  private readonly compressed = new Uint8Array(this.compressedBuffer);
  private readonly scratch = new Uint8Array(PAGE_SIZE);

  constructor(private readonly core: Core) {}

  /** Makes an entry for the page, charged to the account but in no slot yet. Negative if the driver has no room. */
  add(page: Uint8Array, slot: number, account: Account, tick: number): number {
    if (isSameFilled(page)) return this.addSameFilled(wordAt(page, 0), wordAt(page, 4), slot, account, tick);
    return this.addToPool(this.core.entries.create(slot, account.id, checksumOf(page), tick), page, undefined, 0);
  }

  addSameFilled(low: number, high: number, slot: number, account: Account, tick: number): number {
    const { entries, contents } = this.core;
    const entry = entries.create(slot, account.id, fillChecksum(low, high), tick);
    entries.set(entry, Word.older, low);
    entries.set(entry, Word.younger, high);
    contents.attach(entry, formOf(Kind.sameFilled), 0);
    return entry;
  }

  /** Gives a new entry the page, in its packed form or both. Returns the entry, or frees it and is negative. */
  addToPool(entry: number, page: Uint8Array | undefined, packed: PackedPage | undefined, priority: number): number {
    const { entries, contents, dedup, accounts } = this.core;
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

  /** Reads a page for a client, which counts as using it. */
  load(entry: number, target: Uint8Array, tick: number): void {
    const { entries, groups } = this.core;
    const content = entries.contentOf(entry);
    const isSlow = entries.kind(content) === Kind.grouped && !groups.isOpen(entries.reference(content));
    this.read(entry, target);
    if (isSlow) this.warm(content, target, tick);
    entries.touch(entry, tick);
    if (content !== entry) entries.touch(content, tick);
  }

  /** Throws if the page is not whole. The entry then stays, so that the slot goes on failing and never gives zeros. */
  read(entry: number, target: Uint8Array): void {
    if (!this.core.contents.read(entry, target)) throw this.corruption(entry, 'in RAM');
  }

  corruption(entry: number, where: string): ZswapError {
    const { entries, accounts, counters } = this.core;
    const { slots } = accounts.of(entry);
    const page = slots ? `Page ${entries.get(entry, Word.slot)} of ${slots.deviceName}` : 'A shared page';
    const error = new ZswapError('corrupt_page', `${page} is damaged ${where}: it fails its checksum`);
    counters.decompressFail++;
    this.core.logFault('error', error.message);
    return error;
  }

  /** Packs a page with the pool's compressor. The result is valid until the next call. */
  compress(page: Uint8Array): PackedPage {
    const pool = this.core.pools.current;
    const length = compress(pool.recipe.codec, page, this.compressed);
    if (length === 0 || length >= PAGE_SIZE || (length > NEARLY_HUGE_BYTES && pool.footprint(length) >= PAGE_SIZE)) {
      return { data: page, encoding: Encoding.raw };
    }
    return { data: new Uint8Array(this.compressedBuffer, 0, length), encoding: Encoding[pool.recipe.codec.algo] };
  }

  /** A packed copy of a page in the pool, which stands without its group or its twins. */
  pack(entry: number): PackedPage {
    const { entries, pools } = this.core;
    const content = entries.contentOf(entry);
    if (entries.kind(content) === Kind.grouped) {
      this.read(entry, this.scratch);
      const { data, encoding } = this.compress(this.scratch);
      return { data: copyOf(data), encoding };
    }
    const data = Buffer.allocUnsafe(entries.length(content));
    const encoding = entries.encoding(content);
    const isCopied = pools
      .get(entries.poolId(content))
      .read(entries.reference(content), data.length, Encoding.raw, data);
    // The copy is about to become the only one, so a driver's slip must show now.
    if (!isCopied || !unpack({ data, encoding }, entries.get(entry, Word.checksum), this.scratch)) {
      throw this.corruption(entry, 'in RAM');
    }
    return { data, encoding };
  }

  /** Frees the page's RAM, now that a backing store has it. */
  moveToBacking(entry: number, location: number, length: number, encoding: number): void {
    this.release(entry);
    this.core.entries.lower(entry, Flag.idle);
    this.core.contents.attach(entry, formOf(Kind.backed, length, encoding), location);
  }

  remove(entry: number): void {
    this.release(entry);
    this.core.entries.free(entry);
  }

  private release(entry: number): void {
    const { entries, accounts, dedup, contents } = this.core;
    if (entries.isInPool(entry)) {
      accounts.of(entry).lru.remove(entry);
      dedup.withdraw(entry);
    }
    contents.detach(entry);
  }

  /** A sweep over cold pages leaves them cold; a page that keeps costing a whole group's decompression does not stay. */
  private warm(content: number, page: Uint8Array, tick: number): void {
    const { entries, accounts, contents, counters } = this.core;
    if (!entries.has(content, Flag.referenced) || entries.ageSeconds(content, tick) > WARM_SECONDS) {
      return entries.lower(content, Flag.warm);
    }
    if (!entries.has(content, Flag.warm)) return entries.raise(content, Flag.warm);
    const { slots, cgroup } = accounts.of(content);
    if (!this.core.hasRoom(slots, cgroup)) return;
    const { data, encoding } = this.compress(page);
    if (unlessFaulty(() => contents.replaceByObject(content, data, encoding, 0)) === 0) counters.promotedPages++;
  }
}

/** Decodes a packed page, and tells whether it is whole. */
export function unpack({ data, encoding }: PackedPage, checksum: number, target: Uint8Array): boolean {
  return decode(encoding, data, data.length, target) && checksumOf(target) === checksum;
}
