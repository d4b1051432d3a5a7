import { Mutex, Pacer } from '#system';
import { checkChoice, checkWhole } from '../checks.js';
import type { CodecName } from '../codecs/codec.js';
import { resolveCodec } from '../codecs/codecs.js';
import type { Core } from '../api/core.js';
import { isOfType, PAGE_TYPES, type PageType } from '../pages/page-types.js';
import type { Slots } from '../devices/slots.js';
import { Flag } from '../pages/entry-table.js';
import { ZswapError } from '../errors.js';
import { groupBatches, pageBatches, type Batch } from './batches.js';
import { makeLeeway, RecompressionResult, Regrouping, type Recipe } from './regrouper.js';
import type { RecompressionSettings } from './recompression-settings.js';
import type { Lane, LaneSource } from '../codecs/worker-lanes.js';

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
    private readonly core: Core,
    private readonly source: LaneSource,
    public settings: RecompressionSettings,
  ) {}

  async recompress(slots: Slots, options: RecompressOptions): Promise<RecompressionResult> {
    const { entries, contents } = this.core;
    const { type, thresholdBytes = 0, maxPages = Infinity } = options;
    if (type !== undefined) checkChoice('type', type, PAGE_TYPES);
    checkWhole('threshold', thresholdBytes, 0, 4096);
    checkWhole('maxPages', maxPages, 0, Infinity);
    const recipe = { ...this.recipeFor(options), thresholdBytes: thresholdBytes || Infinity };
    const isChosen = (entry: number): boolean =>
      isOfType(this.core, entry, type) &&
      this.canGain(entry, recipe) &&
      contents.weight(entries.contentOf(entry)) >= thresholdBytes;
    return this.command(async () => {
      const result = await this.runPageBatches(slots, recipe, isChosen, undefined, maxPages);
      if (Object.values(options).every((value) => value === undefined)) await this.repackGroups(0, undefined);
      return result;
    });
  }

  /** Rebuilds every group that has dead pages. */
  repack(): Promise<void> {
    return this.command(() => this.repackGroups(0, undefined));
  }

  /** Does what is due, if anything is. */
  runAutomatic(): Promise<void> {
    const { signal } = this.background;
    return this.mutex.run(async () => {
      const { groups, clock, devices } = this.core;
      const { automatic, codecs, idleSeconds } = this.settings;
      const cpuMsBefore = this.core.counters.recompressCpuMs;
      if (groups.departures !== this.departuresSeen) await this.repackGroups(MAX_DEAD_SHARE, signal);
      if (automatic && codecs.length > 0 && clock.nowMs() - this.lastScanMs >= (idleSeconds * 1000) / 4) {
        for (const slots of [...devices]) if (this.hasHotPages(slots)) await this.recompressIdle(slots, signal);
        this.lastScanMs = clock.nowMs();
      }
      if (this.core.counters.recompressCpuMs === cpuMsBefore) await this.source.rest();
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

  private recipeFor({ algo, priority }: RecompressOptions): Omit<Recipe, 'thresholdBytes'> {
    const { codecs } = this.settings;
    const rank = priority ?? (algo && codecs.findIndex((codec) => codec.algo === algo) + 1);
    if (algo && rank === 0 && priority === undefined) {
      return { codecs: [resolveCodec({ algo }, 'cold', this.core.log)], priority: 1, isLastResort: false };
    }
    const chosen = rank === undefined ? codecs : codecs.filter((_, index) => index + 1 === rank);
    if (chosen.length === 0 || (algo && chosen[0].algo !== algo)) {
      const chain = codecs.map((codec, index) => `${index + 1}: ${codec.algo}`).join(', ') || 'none';
      throw new ZswapError('invalid_argument', `No secondary codec matches; by priority they are ${chain}`);
    }
    return { codecs: chosen, priority: rank ?? codecs.length, isLastResort: (rank ?? codecs.length) === codecs.length };
  }

  private canGain(entry: number, { priority }: Pick<Recipe, 'priority'>): boolean {
    const { entries } = this.core;
    const content = entries.contentOf(entry);
    return entries.priority(content) < priority && !entries.has(content, Flag.hopeless);
  }

  private hasHotPages(slots: Slots): boolean {
    const [own, shared] = [slots, undefined].map((owner) => this.core.accounts.tallyOf(owner));
    return own.hot > own.hopeless || (own.shared > 0 && shared.hot > shared.hopeless);
  }

  private async recompressIdle(slots: Slots, signal: AbortSignal): Promise<void> {
    const { entries } = this.core;
    const recipe = { ...this.recipeFor({}), thresholdBytes: Infinity };
    const tick = entries.nowTick();
    const isChosen = (entry: number): boolean =>
      entries.isInPool(entry) &&
      this.canGain(entry, recipe) &&
      entries.ageSeconds(entries.contentOf(entry), tick) >= this.settings.idleSeconds;
    await this.runPageBatches(slots, recipe, isChosen, signal, Infinity);
  }

  private async runPageBatches(
    slots: Slots,
    recipe: Recipe,
    isChosen: (entry: number) => boolean,
    signal: AbortSignal | undefined,
    maxPages: number,
  ): Promise<RecompressionResult> {
    const { counters } = this.core;
    const batches = pageBatches(this.core, slots, this.settings.groupPages, isChosen);
    return this.runBatches(batches, recipe, signal, maxPages, (result) => {
      counters.recompressedPages += result.recompressedPages;
      counters.recompressSavedBytes += result.savedBytes;
    });
  }

  private async repackGroups(deadShare: number, signal: AbortSignal | undefined): Promise<void> {
    const { groups, pools, counters } = this.core;
    const { departures } = groups;
    const codecs = this.settings.codecs.length > 0 ? this.settings.codecs : [pools.current.recipe.codec];
    const recipe = { codecs, priority: codecs.length, isLastResort: false, thresholdBytes: Infinity };
    const isChosen = (group: number): boolean =>
      groups.pageCount(group) - groups.liveCount(group) >= Math.max(1, groups.pageCount(group) * deadShare);
    if (groups.deadPages > 0) {
      await this.runBatches(
        groupBatches(this.core, this.settings.groupPages, isChosen),
        recipe,
        signal,
        Infinity,
        (result) => {
          counters.repackedPages += result.recompressedPages;
        },
      );
    }
    if (!signal?.aborted) this.departuresSeen = departures;
  }

  /** With a signal, this is background work. */
  private async runBatches(
    batches: Iterator<Batch>,
    recipe: Recipe,
    signal: AbortSignal | undefined,
    maxPages: number,
    count: (result: RecompressionResult) => void,
  ): Promise<RecompressionResult> {
    const { clock, counters } = this.core;
    const total = new RecompressionResult();
    let pagesLeft = maxPages;
    const runLane = async (lane: Lane): Promise<void> => {
      const pacer = new Pacer(clock);
      while (pagesLeft > 0 && !this.isStopped && !signal?.aborted && makeLeeway(this.core)) {
        const startMs = clock.nowMs();
        const next = batches.next();
        if (next.done) return;
        const batch = next.value().slice(0, pagesLeft);
        pagesLeft -= batch.length;
        const running = batch.length > 0 ? new Regrouping(this.core, recipe).run(batch, lane) : undefined;
        const ownMs = clock.nowMs() - startMs;
        const outcome = await running;
        if (outcome) {
          total.add(outcome.result);
          count(outcome.result);
          counters.recompressCpuMs += ownMs + outcome.cpuMs;
        }
        if (signal) await this.sleepOff(ownMs + (outcome?.cpuMs ?? 0), signal);
        if (pacer.due) await pacer.pause();
      }
    };
    // Every lane must have ended before the next pass may use its memory.
    const endings = await Promise.allSettled(this.source.lanes(!signal).map(runLane));
    for (const ending of endings) if (ending.status === 'rejected') throw ending.reason;
    return total;
  }

  private async sleepOff(cpuMs: number, signal: AbortSignal): Promise<void> {
    this.sleepOwedMs += cpuMs * (100 / this.settings.cpuPercent - 1);
    if (this.sleepOwedMs < MIN_SLEEP_MS) return;
    const durationMs = this.sleepOwedMs;
    this.sleepOwedMs = 0;
    await this.core.clock.sleep(durationMs, signal);
  }
}
