import { Pacer, PAGE_SIZE, type Clock } from '#system';
import type { Counters } from '../counters.js';
import { LEEWAY_BYTES, MAX_GROUP_PAGES } from '../limits.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { PoolLimit } from './pool-limit.js';

const STEP_PAGES = 8;
/** Compaction starts by itself when it could free this part of the pool, and at least this much. */
const WORTHWHILE_SHARE = 0.03;
/** Near the limit, less is worth having. */
const PRESSED_SHARE = 0.01;
const WORTHWHILE_BYTES = 64 * PAGE_SIZE;

/** Closes the pools' gaps. */
export class Compactor {
  constructor(
    private readonly pools: PoolSet,
    private readonly limit: PoolLimit,
    private readonly counters: Counters,
    private readonly clock: Clock,
  ) {}

  get freeableBytes(): number {
    return this.pools.freeableBytes;
  }

  get isWorthwhile(): boolean {
    return this.freeableBytes > Math.max(WORTHWHILE_BYTES, this.pools.totalBytes * WORTHWHILE_SHARE);
  }

  get isDueUnderPressure(): boolean {
    return this.freeableBytes > (this.limit.needsRelief ? 0 : this.pools.totalBytes * PRESSED_SHARE);
  }

  /** Frees a few pages, and tells whether it could. */
  closeSomeGaps(): boolean {
    return this.freeableBytes > 0 && this.step(STEP_PAGES) > 0;
  }

  /** Works in slices, and returns how many pages were freed. A full pool soon needs them again, so it trims none. */
  async compact(stop: AbortSignal): Promise<number> {
    const pacer = new Pacer(this.clock);
    // Churn can make more to compact for ever, so one run frees no more than the pool has now.
    const maxPages = this.pools.totalBytes / PAGE_SIZE;
    let freedPages = 0;
    while (!stop.aborted && freedPages < maxPages) {
      const stepPages = this.step(STEP_PAGES);
      if (stepPages === 0) break;
      freedPages += stepPages;
      if (pacer.due) await pacer.pause();
    }
    return freedPages;
  }

  /**
   * Tells whether the pool may grow by another group, after compacting it if need be. Recompression can make a pool
   * larger: the objects that it frees leave gaps in pages that others still use.
   */
  makeLeeway(): boolean {
    this.limit.track();
    while (this.limit.overshootBytes > LEEWAY_BYTES) if (this.step(MAX_GROUP_PAGES) === 0) return false;
    return true;
  }

  private step(maxPages: number): number {
    const freedPages = this.pools.compact(maxPages);
    this.counters.pagesCompacted += freedPages;
    return freedPages;
  }
}
