import type { Pacer, RangeLock } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Counters } from '../counters.js';
import { LIMITS } from '../limits.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { PoolSet } from '../pools/pool-set.js';
import { TOO_LARGE } from '../pools/pool.js';
import type { Refusal } from '../refusal.js';
import type { PoolLimit } from './pool-limit.js';
import type { Limit, Limits } from './pressure.js';
import type { Relief } from './relief.js';

/** Whether a limit is near is looked at once in this many pages, which also gives the squeezer a whole batch. */
const WATCH_PAGES = 32;

/** Decides whether RAM takes more pages, and names the limit when it does not. */
export class Admission {
  private readonly limit: PoolLimit;
  private unwatchedPages = 0;

  constructor(
    private readonly limits: Limits,
    private readonly pools: PoolSet,
    private readonly counters: Counters,
    private readonly relief: Relief,
  ) {
    this.limit = limits.pool;
  }

  /** To be called before pages are added. Tells whether the pool may grow for them. */
  checkRoom(usage: DeviceUsage | undefined, cgroup: Cgroup): boolean {
    this.limit.track();
    return this.limit.hasRoom && !cgroup.findFull() && !usage?.isFull;
  }

  /** To be called after pages were added. Starts relief where a limit is near. */
  noteGrowth(usage: DeviceUsage | undefined, cgroup: Cgroup, pageCount = 1): void {
    usage?.notePeak();
    this.unwatchedPages += pageCount;
    if (this.checkRoom(usage, cgroup) && this.unwatchedPages < WATCH_PAGES) return;
    this.unwatchedPages = 0;
    for (const limit of this.limits.over(usage, cgroup)) this.relief.watch(limit);
  }

  /** Gaps are the pool's, so they are no way round a tenant's own limit. */
  mayUseGaps(usage: DeviceUsage, cgroup: Cgroup): boolean {
    return this.limit.mayFillGaps && !cgroup.findFull() && !usage.isFull;
  }

  /** Gives something that is `due` once the pool has grown, or has taken spare pages beyond its limit. */
  watchGrowth(): Pick<Pacer, 'due'> {
    const { pools } = this;
    const { totalBytes } = pools;
    const maxUsedBytes = Math.max(pools.usedBytes, this.limit.limitBytes);
    return {
      get due(): boolean {
        return pools.totalBytes > totalBytes || pools.usedBytes > maxUsedBytes;
      },
    };
  }

  /** The limit that keeps a store out of RAM: a tenant's own if one is reached, and otherwise the pool's. */
  blockingLimit(usage: DeviceUsage, cgroup: Cgroup): Limit {
    const scope = cgroup.findFull() ?? (usage.isFull ? usage : undefined);
    return scope ? this.limits.of(scope) : this.limit;
  }

  /** A store has found no room. Starts relief, and gives the limit that is in the way. */
  noteMiss(usage: DeviceUsage, cgroup: Cgroup): Limit {
    const limit = this.blockingLimit(usage, cgroup);
    if (limit === this.limit) this.limit.noteMiss();
    this.relief.watch(limit);
    return limit;
  }

  /** How far the limit that is overshot the most is overshot. Negative if none is. */
  overshootBytes(usage: DeviceUsage, cgroup: Cgroup): number {
    return Math.max(cgroup.overshootBytes, usage.footprintBytes - usage.limitBytes, this.limit.overshootBytes);
  }

  /** Words the negative number that a pool gave for a page. */
  driverRefusal(failure: number): Refusal {
    const { type } = this.pools.current.recipe.driver;
    return failure === TOO_LARGE
      ? { reason: 'compress_poor', message: `Driver ${type} takes no object of a useful size` }
      : { reason: 'alloc_fail', message: `Driver ${type} has no memory left` };
  }

  /** Counts a folio that RAM did not take at once. */
  noteHit({ reason }: Refusal): void {
    if (reason === 'pool_limit' && this.pools.usedBytes >= this.limit.limitBytes) this.counters.poolLimitHit++;
  }

  /** Counts a folio that RAM did not take. */
  noteRefusal({ reason }: Refusal, cgroup: Cgroup): void {
    this.counters.refusals[reason]++;
    const full = reason === 'cgroup_limit' && cgroup.findFull();
    if (full) full.events.refusals++;
  }

  refusal(usage: DeviceUsage, cgroup: Cgroup): Refusal {
    const full = cgroup.findFull();
    if (full) {
      const rounding =
        full.chargedBytes < full.limitBytes ? `: its objects take ${full.footprintBytes} bytes of the pool` : '';
      const message = `Cgroup ${full.path} has reached its zswapMax of ${full.maxBytes} bytes${rounding}`;
      return { reason: 'cgroup_limit', message };
    }
    if (usage.isFull) {
      const message = `Device ${usage.deviceName} has reached its memLimit of ${usage.limitBytes} bytes`;
      return { reason: 'device_limit', message };
    }
    const { description, acceptThresholdPercent } = this.limit;
    const resumption = `it takes pages again at ${acceptThresholdPercent}% of that`;
    return { reason: 'pool_limit', message: `The pool has reached ${description}; ${resumption}` };
  }
}

/** Whether so many requests wait for a device's backing store that no more are taken. */
export function isBacklogged({ holderCount, heldBytes }: RangeLock): boolean {
  return holderCount >= LIMITS.waitingRequests || heldBytes >= LIMITS.waitingBytes;
}
