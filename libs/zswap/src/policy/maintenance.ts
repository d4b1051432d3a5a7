import type { Clock } from '#system';
import type { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { DeviceParts, OpenDevices } from '../devices/device-parts.js';
import type { Compactor } from './compactor.js';
import type { Jobs } from './jobs.js';
import type { Limits } from './pressure.js';
import type { Reclaimer } from './reclaimer.js';
import type { Recompressor } from './recompressor.js';
import type { Relief } from './relief.js';

export const TICK_MS = 1000;

/** Decides when background work runs: on each tick, and when a limit has changed. */
export class Maintenance {
  private readonly lastIdleScanMs = new WeakMap<DeviceParts, number>();
  private isReliefDue = false;

  constructor(
    private readonly jobs: Jobs,
    private readonly devices: OpenDevices,
    private readonly cgroups: CgroupTree,
    private readonly limits: Limits,
    private readonly relief: Relief,
    private readonly compactor: Compactor,
    private readonly recompressor: Recompressor,
    private readonly reclaimer: Reclaimer,
    private readonly clock: Clock,
  ) {}

  tick(): void {
    this.relieve();
    const { jobs, compactor } = this;
    if (compactor.isWorthwhile) jobs.start(compactor, () => compactor.compact(jobs.stopSignal));
    jobs.start('recompression', () => this.recompressor.runAutomatic());
    for (const device of this.devices.values()) {
      const { link } = device;
      if (!link) continue;
      jobs.start(link.health, () => link.maintain());
      if (link.takesEvictions) this.scanForIdlePages(device);
    }
  }

  /** Looks at every limit, after the current request. */
  relieveSoon(): void {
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
    const { limits } = this;
    this.isReliefDue = false;
    if (this.jobs.stopSignal.aborted) return;
    limits.pool.fitMemory();
    limits.pool.track();
    const usages = [...this.devices.values()].map(({ usage }) => usage);
    for (const limit of limits.among([...this.cgroups.list(), ...usages])) this.relief.watch(limit);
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
