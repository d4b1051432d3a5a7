import { allFinished, Mutex, Pacer, PAGE_SIZE, type Clock } from '#system';
import { checkChoice, checkWhole } from '../checks.js';
import type { CodecName } from '../codecs/codec.js';
import { resolveCodec, type Codec } from '../codecs/codecs.js';
import type { Lane, LaneSource } from '../codecs/lane.js';
import type { Counters } from '../counters.js';
import type { OpenDevices } from '../devices/device-parts.js';
import type { Slots } from '../devices/slots.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import type { PageTally } from '../pages/accounts.js';
import { PAGE_TYPES, type PageType } from '../pages/contents.js';
import { Flag } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import { groupBatches, pageBatches, type Batch } from './batches.js';
import type { Compactor } from './compactor.js';
import type { RecompressionSettings } from './recompression-settings.js';
import { RecompressionResult, type RecompressionPlan, type Regrouper } from './regrouper.js';
import type { Trainer } from './trainer.js';

/** A group is repacked by itself once this part of its pages is dead. */
const MAX_DEAD_SHARE = 0.25;
/** Background work sleeps off its CPU time in pieces no shorter than this. */
const MIN_SLEEP_MS = 10;

/** zram's choices. `{}` means every page, with every secondary codec. */
export interface RecompressOptions {
  readonly type?: PageType;
  /** Only pages that take at least this much, and only results that take less. */
  readonly thresholdBytes?: number;
  /** Only this codec, which need not be a secondary one. */
  readonly algo?: CodecName;
  /** Only the secondary codec of this priority, counted from 1. */
  readonly priority?: number;
  readonly maxPages?: number;
}

/** Makes cold pages denser: on command at full speed, and by itself within a CPU budget. One pass runs at a time. */
export class Recompressor {
  private readonly mutex = new Mutex();
  /** Aborted to make a background pass give way. */
  private background = new AbortController();
  private isStopped = false;
  private lastScanMs = -Infinity;
  private departuresSeen = 0;
  private sleepOwedMs = 0;

  constructor(
    private readonly devices: OpenDevices,
    private readonly tables: PageTables,
    private readonly regrouper: Regrouper,
    private readonly trainer: Trainer,
    private readonly compactor: Compactor,
    private readonly source: LaneSource,
    private readonly counters: Counters,
    private readonly clock: Clock,
    private readonly log: Log,
    public settings: RecompressionSettings,
  ) {}

  async recompress(slots: Slots, options: RecompressOptions): Promise<RecompressionResult> {
    const { entries, contents } = this.tables;
    const { type, thresholdBytes = 0, maxPages = Infinity } = options;
    if (type !== undefined) checkChoice('type', type, PAGE_TYPES);
    checkWhole('threshold', thresholdBytes, 0, PAGE_SIZE);
    checkWhole('maxPages', maxPages, 0, Infinity);
    const plan = { ...this.planFor(options), thresholdBytes: thresholdBytes || Infinity };
    const isChosen = (entry: number): boolean =>
      contents.isOfType(entry, type) && contents.weight(entries.contentOf(entry)) >= thresholdBytes;
    return this.command(async () => {
      const result = await this.recompressChosen(slots, plan, isChosen, undefined, maxPages);
      if (Object.values(options).every((value) => value === undefined)) await this.repackGroups(0);
      return result;
    });
  }

  /** Rebuilds every group that has dead pages. */
  repack(): Promise<void> {
    return this.command(() => this.repackGroups(0));
  }

  /** Does what is due, if anything is. */
  runAutomatic(): Promise<void> {
    const { signal } = this.background;
    return this.mutex.run(async () => {
      const { clock, counters } = this;
      const { automatic, codecs, idleSeconds } = this.settings;
      const cpuMsBefore = counters.recompressCpuMs;
      if (this.tables.groups.departures !== this.departuresSeen) await this.repackGroups(MAX_DEAD_SHARE, signal);
      if (automatic && codecs.length > 0 && clock.nowMs() - this.lastScanMs >= (idleSeconds * 1000) / 4) {
        const shared = this.tables.accounts.tallyOf(undefined);
        for (const { slots } of [...this.devices.values()]) await this.recompressIdle(slots, shared, signal);
        this.lastScanMs = clock.nowMs();
      }
      if (counters.recompressCpuMs === cpuMsBefore) await this.source.rest();
    });
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.background.abort();
    await this.mutex.run(() => this.source.close());
  }

  private command<T>(task: () => Promise<T>): Promise<T> {
    this.background.abort();
    this.background = new AbortController();
    return this.mutex.run(task);
  }

  private planFor({ algo, priority }: RecompressOptions): RecompressionPlan {
    const { codecs } = this.settings;
    const planOf = (
      chosen: readonly Codec[],
      rank: number,
      isLastResort = rank === codecs.length,
    ): RecompressionPlan => ({ codecs: chosen, priority: rank, isLastResort, thresholdBytes: Infinity });
    if (priority === undefined && !algo && codecs.length > 0) return planOf(codecs, codecs.length);

    const position = priority === undefined ? codecs.findIndex((codec) => codec.algo === algo) : priority - 1;
    const codec = codecs[position] as Codec | undefined;
    if (codec && (!algo || codec.algo === algo)) return planOf([codec], position + 1);
    if (algo && priority === undefined) return planOf([resolveCodec({ algo }, 'cold', this.log)], 1, false);
    const chain = codecs.map((other, index) => `${index + 1}: ${other.algo}`).join(', ') || 'none';
    throw new ZswapError('invalid_argument', `No secondary codec matches; by priority they are ${chain}`);
  }

  private async recompressIdle(slots: Slots, shared: PageTally, signal: AbortSignal): Promise<void> {
    const { entries, accounts } = this.tables;
    const own = accounts.tallyOf(slots.usage);
    if (own.hot <= own.hopeless && (own.shared === 0 || shared.hot <= shared.hopeless)) return;
    const tick = entries.nowTick();
    const isIdle = (entry: number): boolean =>
      entries.isInPool(entry) && entries.ageSeconds(entries.contentOf(entry), tick) >= this.settings.idleSeconds;
    await this.recompressChosen(slots, this.planFor({}), isIdle, signal);
  }

  private async recompressChosen(
    slots: Slots,
    plan: RecompressionPlan,
    isChosen: (entry: number) => boolean,
    signal?: AbortSignal,
    maxPages?: number,
  ): Promise<RecompressionResult> {
    const { entries } = this.tables;
    const canGain = (content: number): boolean =>
      entries.priority(content) < plan.priority && !entries.has(content, Flag.hopeless);
    const isDue = (entry: number): boolean => isChosen(entry) && canGain(entries.contentOf(entry));
    const count = ({ recompressedPages, savedBytes }: RecompressionResult): void => {
      this.counters.recompressedPages += recompressedPages;
      this.counters.recompressSavedBytes += savedBytes;
    };
    await this.trainer.prepare(slots, plan.codecs, isDue, maxPages);
    const batches = pageBatches(this.tables, slots, this.settings.groupPages, isDue);
    return this.runBatches(batches, plan, count, signal, maxPages);
  }

  private async repackGroups(deadShare: number, signal?: AbortSignal): Promise<void> {
    const { groups, pools } = this.tables;
    const { departures } = groups;
    const codecs = this.settings.codecs.length > 0 ? this.settings.codecs : [pools.current.recipe.codec];
    const plan = { codecs, priority: codecs.length, isLastResort: false, thresholdBytes: Infinity };
    const isChosen = (group: number): boolean =>
      groups.pageCount(group) - groups.liveCount(group) >= Math.max(1, groups.pageCount(group) * deadShare);
    if (groups.deadPages > 0) {
      const batches = groupBatches(groups, this.settings.groupPages, isChosen);
      await this.runBatches(batches, plan, (done) => (this.counters.repackedPages += done.recompressedPages), signal);
    }
    if (!signal?.aborted) this.departuresSeen = departures;
  }

  /** With a signal, this is background work: it takes one lane, and keeps to the CPU budget. */
  private async runBatches(
    batches: Iterator<Batch>,
    plan: RecompressionPlan,
    count: (done: RecompressionResult) => void,
    signal?: AbortSignal,
    pagesLeft = Infinity,
  ): Promise<RecompressionResult> {
    const { clock } = this;
    const total = new RecompressionResult();
    const runLane = async (lane: Lane): Promise<void> => {
      const pacer = new Pacer(clock);
      while (pagesLeft > 0 && !this.isStopped && !signal?.aborted && this.compactor.makeLeeway()) {
        const startMs = clock.nowMs();
        const next = batches.next();
        if (next.done) return;
        const batch = next.value().slice(0, pagesLeft);
        pagesLeft -= batch.length;
        const done = new RecompressionResult();
        const running = batch.length > 0 ? this.regrouper.run(batch, plan, lane, done) : 0;
        const cpuMs = clock.nowMs() - startMs + (await running);
        total.add(done);
        count(done);
        if (batch.length > 0) this.counters.recompressCpuMs += cpuMs;
        if (signal) await this.sleepOff(cpuMs, signal);
        if (pacer.due) await pacer.pause();
      }
    };
    // Every lane must have ended before the next pass may use its memory.
    await allFinished(this.source.lanes(!signal).map(runLane));
    return total;
  }

  private async sleepOff(cpuMs: number, signal: AbortSignal): Promise<void> {
    this.sleepOwedMs += cpuMs * (100 / this.settings.cpuPercent - 1);
    if (this.sleepOwedMs < MIN_SLEEP_MS) return;
    const durationMs = this.sleepOwedMs;
    this.sleepOwedMs = 0;
    await this.clock.sleep(durationMs, signal);
  }
}
