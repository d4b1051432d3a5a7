import type { Clock } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import type { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { DeviceParts, OpenDevices } from '../devices/device-parts.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { Compactor } from './compactor.js';
import type { Jobs } from './jobs.js';
import type { PoolLimit } from './pool-limit.js';
import type { Reclaimer, ReclaimGoal } from './reclaimer.js';
import type { Recompressor } from './recompressor.js';

export const TICK_MS = 1000;
/** How long a full pool waits for one store before others give in its place. Less would let a slow disk evict them. */
const RELIEF_PATIENCE_MS = 500;

/** Decides when background work runs: on each tick, and as soon as something is at its limit. */
export class Maintenance {
  private readonly lastIdleScanMs = new WeakMap<DeviceParts, number>();
  private isReliefDue = false;
  /** Whose limits the next relief looks at, besides the pool's. */
  private due = { isAll: false, cgroups: new Set<Cgroup>(), devices: new Set<DeviceUsage>() };

  constructor(
    private readonly jobs: Jobs,
    private readonly devices: OpenDevices,
    private readonly cgroups: CgroupTree,
    private readonly limit: PoolLimit,
    private readonly compactor: Compactor,
    private readonly recompressor: Recompressor,
    private readonly reclaimer: Reclaimer,
    private readonly clock: Clock,
  ) {}

  tick(): void {
    this.due.isAll = true;
    this.relieve();
    if (this.compactor.isWorthwhile) this.startCompaction();
    this.jobs.start('recompression', () => this.recompressor.runAutomatic());
    for (const device of this.devices.values()) {
      const { link } = device;
      if (!link) continue;
      this.jobs.start(link.health, () => link.maintain());
      if (link.takesEvictions) this.scanForIdlePages(device);
    }
  }

  /**
   * Has whatever is at its limit shrunk to the accept threshold, starting after the current request. For a store, name its
   * device and cgroup: only their limits and the pool's are then looked at.
   */
  relieveSoon(usage?: DeviceUsage, cgroup?: Cgroup): void {
    if (!cgroup) this.due.isAll = true;
    if (usage) this.due.devices.add(usage);
    for (let next = cgroup; next; next = next.parent) this.due.cgroups.add(next);
    if (this.isReliefDue) return;
    this.isReliefDue = true;
    this.clock
      .nextTurn()
      .then(() => this.relieve())
      .catch((error: unknown) => this.jobs.report(error));
  }

  /** Resolves when no background work is under way. */
  settled(): Promise<void> {
    if (this.isReliefDue) this.relieve();
    return this.jobs.settled();
  }

  private relieve(): void {
    const { limit, due } = this;
    this.isReliefDue = false;
    this.due = { isAll: false, cgroups: new Set(), devices: new Set() };
    if (this.jobs.stopSignal.aborted) return;
    limit.fitMemory();
    limit.track();
    if (limit.needsRelief)
      this.shrink(limit, { scope: this.cgroups.root, excessBytes: () => this.compactFor(limit.excessBytes) });
    for (const cgroup of due.isAll ? this.cgroups.list() : due.cgroups) {
      if (!cgroup.isFull || cgroup.chargedBytes === 0) continue;
      this.shrink(cgroup, {
        scope: cgroup,
        excessBytes: () => cgroup.countedBytes - limit.thresholdOf(cgroup.limitBytes),
      });
    }
    for (const usage of due.isAll ? this.devices.keys() : due.devices) {
      if (!usage?.isFull) continue;
      this.shrink(usage, {
        scope: usage,
        excessBytes: () => usage.footprintBytes - limit.thresholdOf(usage.limitBytes),
      });
    }
  }

  private shrink(key: object, goal: ReclaimGoal): void {
    this.jobs.start(key, () => this.reclaimer.reclaim(goal, RELIEF_PATIENCE_MS));
  }

  /** Starts compaction for an excess, and returns the part that will remain. No page goes to disk to close a gap. */
  private compactFor(excessBytes: number): number {
    const { freeableBytes } = this.compactor;
    if (excessBytes > 0 && freeableBytes > 0) this.startCompaction();
    return excessBytes - freeableBytes;
  }

  private startCompaction(): void {
    this.jobs.start('compaction', () => this.compactor.compact(this.jobs.stopSignal));
  }

  /** Looks four times within the idle age. */
  private scanForIdlePages(device: DeviceParts): void {
    const nowMs = this.clock.nowMs();
    const intervalMs = (device.idleWritebackSeconds * 1000) / 4;
    if (intervalMs === Infinity || device.usage.chargedBytes + device.usage.aliasBytes === 0) return;
    if (nowMs - (this.lastIdleScanMs.get(device) ?? -Infinity) < intervalMs) return;
    this.lastIdleScanMs.set(device, nowMs);
    this.jobs.start(device, () => this.reclaimer.writeBackIdle(device));
  }
}
