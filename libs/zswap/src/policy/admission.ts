import type { RangeLock } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { Counters } from '../counters.js';
import { LIMITS } from '../limits.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import { isAllZero } from '../pages/same-filled.js';
import type { PoolSet } from '../pools/pool-set.js';
import { TOO_LARGE } from '../pools/pool.js';
import type { Refusal, StoreResult } from '../refusal.js';
import type { Maintenance } from './maintenance.js';
import type { PoolLimit } from './pool-limit.js';

/** Decides whether RAM takes more pages, and names the limit when it does not. */
export class Admission {
  constructor(
    private readonly limit: PoolLimit,
    private readonly pools: PoolSet,
    private readonly counters: Counters,
    private readonly maintenance: Maintenance,
  ) {}

  /** Tests each limit once for the whole folio. */
  admit(usage: DeviceUsage, cgroup: Cgroup, folio: Uint8Array): StoreResult {
    // Zeros take no pool memory, and a client must always be able to wipe its pages.
    return this.checkRoom(usage, cgroup) || isAllZero(folio) ? undefined : this.refuse(usage, cgroup);
  }

  /** To be called before pages are added. Tells whether they may be; if not, relief is started. */
  checkRoom(usage: DeviceUsage | undefined, cgroup: Cgroup): boolean {
    this.limit.track();
    const hasRoom = !this.limit.isFull && !cgroup.findFull() && !usage?.isFull;
    if (!hasRoom) this.maintenance.relieveSoon(usage, cgroup);
    return hasRoom;
  }

  /** To be called after pages were added. */
  noteGrowth(usage: DeviceUsage | undefined, cgroup: Cgroup): void {
    usage?.notePeak();
    this.checkRoom(usage, cgroup);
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

  /** Counts a folio that RAM did not take. */
  noteRefusal({ reason }: Refusal, usage: DeviceUsage, cgroup: Cgroup): void {
    this.counters.refusals[reason]++;
    this.maintenance.relieveSoon(usage, cgroup);
  }

  private refuse(usage: DeviceUsage, cgroup: Cgroup): Refusal {
    const full = cgroup.findFull();
    if (full) {
      full.events.refusals++;
      const rounding =
        full.chargedBytes < full.limitBytes ? `: its objects take ${full.footprintBytes} bytes of the pool` : '';
      const message = `Cgroup ${full.path} has reached its zswapMax of ${full.maxBytes} bytes${rounding}`;
      return { reason: 'cgroup_limit', message };
    }
    if (usage.isFull) {
      const message = `Device ${usage.deviceName} has reached its memLimit of ${usage.limitBytes} bytes`;
      return { reason: 'device_limit', message };
    }
    const { limitBytes, description, acceptThresholdPercent } = this.limit;
    if (this.pools.usedBytes >= limitBytes) this.counters.poolLimitHit++;
    const resumption = `it takes pages again at ${acceptThresholdPercent}% of that`;
    return { reason: 'pool_limit', message: `The pool has reached ${description}; ${resumption}` };
  }
}

/** Whether so many requests wait for a device's backing store that no more are taken. */
export function isBacklogged({ holderCount, heldBytes }: RangeLock): boolean {
  return holderCount >= LIMITS.waitingRequests || heldBytes >= LIMITS.waitingBytes;
}
