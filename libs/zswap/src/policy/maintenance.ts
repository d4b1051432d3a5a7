import { Pacer, PAGE_SIZE } from '#system';
import type { Core } from '../api/core.js';
import type { Slots } from '../devices/slots.js';
import type { Recompressor } from './recompressor.js';
import { isBackingFailure, type Tier } from '../devices/backing-link.js';
import { reclaim, type ReclaimGoal } from './reclaimer.js';
import { writeBackChosen } from './writeback-scan.js';

export const TICK_MS = 1000;

const COMPACTION_STEP_PAGES = 8;
/** Compaction starts by itself when it could free this part of the pool, and at least this much. */
const COMPACTION_SHARE = 0.03;
const COMPACTION_MIN_BYTES = 64 * PAGE_SIZE;

/** The work that runs by itself: each kind of it once at a time, and none waiting for another. */
export class Maintenance {
  private readonly running = new Map<unknown, Promise<void>>();
  private readonly lastIdleScanMs = new WeakMap<Slots, number>();
  private isReliefDue = false;
  private isStopped = false;

  constructor(
    private readonly core: Core,
    private readonly recompressor: Recompressor,
  ) {}

  tick(): void {
    const { core } = this;
    this.relieve();
    const { freeableBytes, totalBytes } = core.pools;
    if (freeableBytes > Math.max(COMPACTION_MIN_BYTES, totalBytes * COMPACTION_SHARE)) {
      this.start('compaction', () => this.compact());
    }
    this.start('recompression', () => this.recompressor.runAutomatic());
    for (const slots of core.devices) {
      const { tier } = slots;
      if (!tier) continue;
      this.start(tier.health, () => tier.maintain());
      if (this.isIdleScanDue(slots, tier)) this.start(tier, () => this.writeBackIdle(slots, tier));
    }
    core.accounts.closeEmpty();
    core.trim();
  }

  /** Has whatever is at its limit shrunk to the accept threshold, starting after the current request. */
  relieveSoon(): void {
    if (this.isReliefDue) return;
    this.isReliefDue = true;
    void this.core.clock.nextTurn().then(() => this.relieve());
  }

  /** Returns how many pages were freed. */
  async compact(): Promise<number> {
    const { pools, counters, clock } = this.core;
    const pacer = new Pacer(clock);
    // Churn can make more to compact for ever, so one run frees no more than the pool has now.
    const maxPages = pools.totalBytes / PAGE_SIZE;
    let freedPages = 0;
    while (!this.isStopped && freedPages < maxPages) {
      const stepPages = pools.compact(COMPACTION_STEP_PAGES);
      if (stepPages === 0) break;
      freedPages += stepPages;
      counters.pagesCompacted += stepPages;
      if (pacer.due) await pacer.pause();
    }
    this.core.trim();
    return freedPages;
  }

  /** Resolves when no background work is under way. */
  async settled(): Promise<void> {
    if (this.isReliefDue) this.relieve();
    while (this.running.size > 0) await Promise.all(this.running.values());
  }

  /** Starts nothing more. Writeback that is under way ends when its tier stops. */
  stop(): void {
    this.isStopped = true;
  }

  private relieve(): void {
    this.isReliefDue = false;
    if (this.isStopped) return;
    const { limit, pools, cgroups, devices } = this.core;
    if (limit.isFull)
      this.shrink(
        limit,
        () => true,
        () => this.compacted(pools.usedBytes - limit.acceptBytes),
      );
    for (const cgroup of cgroups.list()) {
      if (cgroup.chargedBytes === 0 || cgroup.chargedBytes < cgroup.limitBytes) continue;
      this.shrink(
        cgroup,
        (account) => account.cgroup.isWithin(cgroup),
        () => cgroup.chargedBytes - limit.thresholdOf(cgroup.limitBytes),
      );
    }
    for (const slots of devices) {
      const { usage } = slots;
      if (!usage.isFull || usage.memoryBytes === 0) continue;
      this.shrink(
        usage,
        (account) => account.slots === slots,
        () => this.compacted(usage.memoryBytes - limit.thresholdOf(usage.limitBytes)),
      );
    }
  }

  private shrink(key: object, covers: ReclaimGoal['covers'], excessBytes: () => number): void {
    this.start(key, () => reclaim(this.core, { covers, excessBytes: () => (this.isStopped ? 0 : excessBytes()) }));
  }

  /** The part of an excess that compaction will not take care of. No page should go to disk for the sake of gaps. */
  private compacted(excessBytes: number): number {
    const { freeableBytes } = this.core.pools;
    if (excessBytes > 0 && freeableBytes > 0) this.start('compaction', () => this.compact());
    return excessBytes - freeableBytes;
  }

  private isIdleScanDue(slots: Slots, tier: Tier): boolean {
    const nowMs = this.core.clock.nowMs();
    const intervalMs = (slots.idleWritebackSeconds * 1000) / 4;
    if (intervalMs === Infinity || slots.usage.chargedBytes + slots.usage.aliasBytes === 0 || !tier.takesEvictions)
      return false;
    if (nowMs - (this.lastIdleScanMs.get(slots) ?? -Infinity) < intervalMs) return false;
    this.lastIdleScanMs.set(slots, nowMs);
    return true;
  }

  private writeBackIdle(slots: Slots, tier: Tier): Promise<unknown> {
    const { entries } = this.core;
    const tick = entries.nowTick();
    const isIdle = (entry: number): boolean =>
      entries.isInPool(entry) && entries.ageSeconds(entry, tick) >= slots.idleWritebackSeconds;
    return writeBackChosen(this.core.clock, slots, tier, { firstSlot: 0, endSlot: Infinity }, isIdle);
  }

  private start(key: unknown, task: () => Promise<unknown>): void {
    if (this.isStopped || this.running.has(key)) return;
    const run = async (): Promise<void> => {
      try {
        await Promise.resolve().then(task);
      } catch (error) {
        // Health shows a failing store, and the next tick tries again. Ending the process would lose every page.
        if (!isBackingFailure(error)) this.core.logFault('error', `Background work failed: ${stackOf(error)}`);
      } finally {
        this.running.delete(key);
      }
    };
    this.running.set(key, run());
  }
}

function stackOf(error: unknown): string {
  return String((error as Error | undefined)?.stack ?? error);
}
