import { Mutex, PAGE_SIZE } from '#system';
import type { Codec } from '../codecs/codecs.js';
import type { LaneSource } from '../codecs/lane.js';
import { DECODER_BYTES, dictionaryEngine } from '../codecs/zstd-dictionaries.js';
import type { Counters } from '../counters.js';
import type { OpenDevices } from '../devices/device-parts.js';
import type { Slots } from '../devices/slots.js';
import { unlessFaulty } from '../errors.js';
import type { Account } from '../pages/accounts.js';
import { Flag } from '../pages/entry-table.js';
import { pageOf } from '../pages/folio.js';
import type { PageTables } from '../pages/page-tables.js';
import type { Jobs } from './jobs.js';

/** With fewer pages, no dictionary has been seen to pay. */
const MIN_PAGES = 4096;
/** A dictionary's size goes with the number of samples, up to these. From 256 KiB on, zstd's levels search less hard. */
const MAX_SAMPLES = 5120;
const MAX_DICTIONARY_BYTES = 248 * 1024;
/** At most one page in this many is a sample. */
const SAMPLE_EVERY = 8;
/** A dictionary must promise to save this many times what it takes, since groups gain half as much as single pages. */
const MIN_RETURN = 2;
/** An account is tried again when it has had this many times the pages recompressed. */
const RETRY_FACTOR = 8;

interface History {
  /** How many of the account's pages have been recompressed, or were about to be. */
  offeredPages: number;
  triedAtPages: number;
  retryAtPages: number;
  wasKept: boolean;
  running?: Promise<void>;
}

/** Decides which accounts get a dictionary, and has it trained on their own pages. */
export class Trainer {
  /** The simulation has few pages, and has them get dictionaries all the same. */
  minPages = MIN_PAGES;

  private readonly histories = new WeakMap<Account, History>();
  private readonly mutex = new Mutex();

  constructor(
    private readonly devices: OpenDevices,
    private readonly tables: PageTables,
    private readonly source: LaneSource,
    private readonly jobs: Jobs,
    private readonly counters: Counters,
  ) {}

  /** Whether a dictionary could be had for the account, if enough of its pages were to use it. */
  mayServe(account: Account, codecs: readonly Codec[]): boolean {
    const { device, tally } = account;
    // Shared content may be read by several tenants.
    if (!device || tally.hot + tally.cold - tally.hopeless < this.minPages) return false;
    return codecs.some(({ algo }) => algo === 'zstd') && dictionaryEngine() !== null;
  }

  /** The training that is under way for the account, if any is. It never fails. */
  running(account: Account): Promise<void> | undefined {
    return this.histories.get(account)?.running;
  }

  /** Notes that `pageCount` pages are being recompressed. Starts a training if one is due and `userCount` could gain. */
  offer(account: Account, pageCount: number, userCount: number): void {
    const history = this.histories.get(account) ?? {
      offeredPages: 0,
      triedAtPages: 0,
      retryAtPages: 0,
      wasKept: false,
    };
    this.histories.set(account, history);
    history.offeredPages += pageCount;
    if (history.running || userCount < this.minPages || !this.isDue(account, history)) return;
    history.triedAtPages = history.offeredPages;
    history.retryAtPages = RETRY_FACTOR * Math.max(history.offeredPages, userCount);
    const running = this.mutex
      .run(async () => void (history.wasKept = await this.train(account, userCount)))
      .catch((error: unknown) => this.jobs.report(error))
      .finally(() => (history.running = undefined));
    history.running = running;
    this.jobs.start(running, () => running);
  }

  /** Trains what is due before a pass over the pages that `isChosen` picks. */
  async prepare(
    slots: Slots,
    codecs: readonly Codec[],
    isChosen: (entry: number) => boolean,
    maxPages = Infinity,
  ): Promise<void> {
    const { accounts } = this.tables;
    const served = accounts.listOf(slots.usage).filter((account) => this.mayServe(account, codecs));
    if (served.length === 0) return;
    const counts = new Map<Account, number>();
    await slots.scan(0, Infinity, (entry) => {
      if (isChosen(entry)) counts.set(accounts.of(entry), (counts.get(accounts.of(entry)) ?? 0) + 1);
      return this.jobs.stopSignal.aborted;
    });
    for (const account of served) {
      const pageCount = Math.min(maxPages, counts.get(account) ?? 0);
      // Pages may turn cold a few at a time, and then those that have done so tell how many will.
      if (pageCount > 0) this.offer(account, pageCount, pageCount + account.tally.cold);
      await this.running(account);
    }
  }

  private isDue(account: Account, { offeredPages, triedAtPages, retryAtPages, wasKept }: History): boolean {
    const { dictionaries } = this.tables;
    if (dictionaries.freeShelf(account) === undefined) return false;
    const hasLostIt = wasKept && !dictionaries.newest(account);
    return offeredPages >= (hasLostIt ? triedAtPages + this.minPages : retryAtPages);
  }

  private async train(account: Account, userCount: number): Promise<boolean> {
    const { dictionaries } = this.tables;
    const samples = await this.sample(account);
    const sampleCount = samples.length / PAGE_SIZE;
    if (sampleCount * SAMPLE_EVERY * 2 < this.minPages || this.jobs.stopSignal.aborted) return false;
    const maxBytes = Math.floor((MAX_DICTIONARY_BYTES * sampleCount) / MAX_SAMPLES);
    const rival = dictionaries.newest(account)?.loaded;
    const { bytes, gainBytes, cpuMs } = await this.source.train({ samples, maxBytes, rival });
    this.counters.recompressCpuMs += cpuMs;
    // One copy is in the pool, and one is at hand for decoding.
    const costBytes = 2 * bytes.length + DECODER_BYTES;
    if (gainBytes * userCount < MIN_RETURN * costBytes || !dictionaries.add(account, bytes)) return false;
    account.lru.rewind();
    return true;
  }

  /** Pages from all over the account's slots, since neighbours tend to be of one program. */
  private async sample(account: Account): Promise<Uint8Array<ArrayBuffer>> {
    const { entries, accounts, contents, pages } = this.tables;
    const pageCount = account.tally.hot + account.tally.cold - account.tally.hopeless;
    const wantedCount = Math.min(MAX_SAMPLES, Math.ceil(pageCount / SAMPLE_EVERY));
    const samples = new Uint8Array(wantedCount * PAGE_SIZE);
    let [seenCount, takenCount] = [0, 0];
    await this.devices.get(account.device)?.slots.scan(0, Infinity, (entry) => {
      if (takenCount === wantedCount || this.jobs.stopSignal.aborted) return true;
      if (!entries.isInPool(entry) || entries.contentOf(entry) !== entry || accounts.of(entry) !== account) return;
      if (entries.has(entry, Flag.hopeless) || seenCount++ * wantedCount < takenCount * pageCount) return;
      if (contents.isHuge(entry)) return;
      unlessFaulty(() => (pages.read(entry, pageOf(samples, takenCount)), takenCount++));
    });
    return samples.subarray(0, takenCount * PAGE_SIZE);
  }
}
