import { randomUUID } from 'node:crypto';
import { createBackingStore, type BackingStore } from '#backing';
import { messageOf, PAGE_SIZE, systemClock, systemFiles, usableMemoryBytes } from '#system';
import type { AnyDriver } from '#zpool';
import { assertDriver } from '#zpool/internal';
import { checkChoice, checkWhole } from '../checks.js';
import { WorkerLanes } from '../codecs/worker-lanes.js';
import { HUNG_MS } from '../devices/backing-health.js';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { Log } from '../log.js';
import { TICK_MS } from '../policy/maintenance.js';
import type { ReclaimGoal } from '../policy/reclaimer.js';
import { futileCodecs, RECOMPRESSION_DEFAULTS, resolveSettings } from '../policy/recompression-settings.js';
import { assembleDevice } from './assemble-device.js';
import { Core, type Environment } from './core.js';
import { checkDeviceName, type DeviceOptions } from './device-options.js';
import type { Device } from './device.js';
import { resolveRecipe, type PoolSettings } from './pool-settings.js';
import { cacheStats, cgroupInfos, poolInfo, type CgroupInfo, type PoolInfo, type Stats } from './stats.js';

export interface ZswapOptions extends PoolSettings {
  readonly driver: AnyDriver;
  /** Sets this cache's keys apart in a shared Redis. Pass the same one again to find saved pages. Default: random. */
  readonly instanceId?: string;
  /** Default: warnings and errors become process warnings. */
  readonly log?: Log;
  /** @internal With one, `tick` is the caller's to call. */
  readonly environment?: Environment;
}

/** What is left out stays as it is. */
export interface CgroupSettings {
  /** Compressed bytes for the whole subtree. `Infinity` lifts the limit; 0 sends everything to the backing store. */
  readonly zswapMax?: number;
  /** Whether pages of the subtree may go to a backing store. */
  readonly writeback?: boolean;
}

const warnProcess: Log = (level, message) => {
  if (level !== 'info') process.emitWarning(message, 'ZswapWarning');
};

/** A compressed page cache: one pool, a tree of cgroups, and the devices that share them. */
export class Zswap {
  /** @internal */
  readonly core: Core;
  private readonly instanceId: string;
  private readonly timer: NodeJS.Timeout | undefined;
  private readonly byName = new Map<string, Device>();
  /** Devices that are being made or removed. */
  private readonly changing = new Map<string, Promise<unknown>>();
  private closing: Promise<void> | undefined;

  constructor(options: ZswapOptions) {
    const { driver, environment, log = warnProcess } = options;
    assertDriver(driver);
    const recipe = resolveRecipe(options, { driver, driverOptions: {}, codec: { algo: 'lz4', level: 1 } }, log);
    const maxBytes = checkWhole('maxBytes', options.maxBytes ?? Math.floor(usableMemoryBytes() / 5), 0, Infinity);
    const recompression = resolveSettings(options.recompression ?? {}, RECOMPRESSION_DEFAULTS, log);
    const system = {
      clock: systemClock,
      files: systemFiles,
      lanes: new WorkerLanes(),
      createStore: createBackingStore,
    };
    this.core = new Core(recipe, maxBytes, recompression, environment ?? system, log);
    this.instanceId = options.instanceId ?? randomUUID();
    this.configure({ acceptThresholdPercent: options.acceptThresholdPercent, dedup: options.dedup, recompression });
    if (!environment) this.timer = setInterval(() => this.tick(), TICK_MS).unref();
  }

  /** Opens the device's backing store, and brings back the pages in its state file. */
  async createDevice(options: DeviceOptions): Promise<Device> {
    const { name, backing, afterCrash = 'refuse', ifUnavailable = 'throw' } = options;
    this.checkOpen();
    checkDeviceName(name);
    checkChoice('afterCrash', afterCrash, ['refuse', 'reset']);
    checkChoice('ifUnavailable', ifUnavailable, ['throw', 'refuse']);
    const sizeBytes = Math.ceil(checkWhole('size', options.sizeBytes, 1, LIMITS.deviceBytes) / PAGE_SIZE) * PAGE_SIZE;
    if (this.byName.has(name) || this.changing.has(name))
      throw new ZswapError('already_exists', `There is a device ${name} already`);
    if (this.byName.size + this.changing.size >= LIMITS.devices) {
      throw new ZswapError('limit_exceeded', `There can be at most ${LIMITS.devices} devices`);
    }
    const context = {
      deviceName: name,
      sizeBytes,
      instanceId: this.instanceId,
      warn: (message: string) => this.core.log('warn', message),
      reservedBytes: (fileSystem: number) => this.core.savingRoom.reservedBytes(fileSystem),
    };
    const newStore = (): BackingStore | undefined => backing && this.core.environment.createStore(backing, context);
    // Making a store checks its options. A mistake in those will not pass, so it is always thrown.
    newStore();
    const device = assembleDevice(this.core, { ...options, sizeBytes }, newStore);
    device.configure(options);
    await this.change(name, async () => {
      await (ifUnavailable === 'throw' ? device.lifecycle.open() : device.lifecycle.tryToOpen());
      this.byName.set(name, device);
      this.core.maintenance.relieveSoon();
    });
    return device;
  }

  device(name: string): Device {
    const device = this.byName.get(name);
    if (!device) throw new ZswapError('not_found', `There is no device ${JSON.stringify(name)}`);
    return device;
  }

  /** In the order in which they were made. */
  devices(): Device[] {
    return [...this.byName.values()];
  }

  /** Deletes the device with its pages. An image is flushed, and stays. */
  async removeDevice(name: string): Promise<void> {
    this.checkOpen();
    const device = this.device(name);
    if (this.changing.has(name)) throw new ZswapError('in_use', `Device ${name} is being removed already`);
    await this.change(name, () => device.lifecycle.destroy(() => this.byName.delete(name)));
  }

  /** Makes or changes a cgroup; missing ancestors are made too. A lower limit is reached by background writeback. */
  setCgroup(path: string, { zswapMax, writeback }: CgroupSettings = {}): void {
    if (zswapMax !== undefined) checkWhole('zswapMax', zswapMax, 0, Infinity);
    const cgroup = this.core.cgroups.ensure(path);
    cgroup.maxBytes = zswapMax ?? cgroup.maxBytes;
    cgroup.writeback = writeback ?? cgroup.writeback;
    this.core.maintenance.relieveSoon();
  }

  /** The parent takes over the cgroup's pages. */
  removeCgroup(path: string): void {
    const cgroup = this.core.cgroups.get(path);
    const user = this.devices().find((device) => device.cgroup === cgroup.path);
    if (user && cgroup.parent) throw new ZswapError('in_use', `Cgroup ${cgroup.path} is that of device ${user.name}`);
    this.core.cgroups.remove(cgroup);
    this.core.accounts.bequeath(cgroup);
  }

  cgroup(path: string): CgroupInfo {
    const wanted = this.core.cgroups.get(path).path;
    return this.cgroups().find((info) => info.path === wanted) as CgroupInfo;
  }

  cgroups(): CgroupInfo[] {
    return cgroupInfos(this.core);
  }

  /** Writes back the subtree's coldest pages until `sizeBytes` of compressed memory are freed, or no more can be. */
  async reclaim(path: string, sizeBytes: number): Promise<{ reclaimedBytes: number; writtenPages: number }> {
    const cgroup = this.core.cgroups.get(path);
    checkWhole('size', sizeBytes, 0, Infinity);
    const wantedBytes = Math.min(sizeBytes, cgroup.chargedBytes);
    const goal: ReclaimGoal = {
      covers: (account) => account.cgroup.isWithin(cgroup),
      excessBytes: (freed) => wantedBytes - freed,
    };
    const { freedBytes, pageCount } = await this.core.reclaimer.reclaim(goal, HUNG_MS);
    return { reclaimedBytes: freedBytes, writtenPages: pageCount };
  }

  /** Applies all the settings, or none. After a change of driver or compressor, the old pool drains. */
  configure(settings: PoolSettings): void {
    this.checkOpen();
    const { pools, limit, dedup, log } = this.core;
    const { maxBytes = limit.maxBytes, acceptThresholdPercent = limit.acceptThresholdPercent } = settings;
    checkWhole('maxBytes', maxBytes, 0, Infinity);
    checkWhole('acceptThresholdPercent', acceptThresholdPercent, 0, 100);
    if (![undefined, false, true, 'global'].includes(settings.dedup)) {
      throw new ZswapError('invalid_argument', `dedup must be true, false or "global", not ${String(settings.dedup)}`);
    }
    if (settings.driver) assertDriver(settings.driver);
    const recompression = resolveSettings(settings.recompression ?? {}, this.core.recompressor.settings, log);
    pools.switchTo(resolveRecipe(settings, pools.current.recipe, log));

    limit.change(maxBytes, acceptThresholdPercent);
    dedup.switchTo(settings.dedup ?? dedup.mode);
    this.core.recompressor.settings = recompression;
    if (settings.compressor ?? settings.level ?? settings.recompression) {
      for (const warning of futileCodecs(pools.current.recipe.codec, recompression)) log('warn', warning);
    }
    this.core.maintenance.relieveSoon();
  }

  /** Rebuilds cold groups that have dead pages, closes the pools' gaps, and gives the memory back to the system. */
  async compact(): Promise<{ freedBytes: number }> {
    this.checkOpen();
    const bytesBefore = this.core.pools.totalBytes;
    await this.core.recompressor.repack();
    const compactedBytes = (await this.core.compactor.compact(this.core.jobs.stopSignal)) * PAGE_SIZE;
    this.core.trim();
    return { freedBytes: Math.max(compactedBytes, bytesBefore - this.core.pools.totalBytes) };
  }

  resetPeak(): void {
    this.core.limit.resetPeak();
  }

  pool(): PoolInfo {
    return poolInfo(this.core);
  }

  stats(): Stats {
    return cacheStats(this.core);
  }

  /** Flushes images, and saves the devices that have a state file. Rejects if pages could not be kept. */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  /** @internal The work of each second. */
  tick(): void {
    const { jobs } = this.core;
    try {
      for (const { lifecycle } of this.byName.values()) {
        if (lifecycle.isRetryDue) jobs.start(lifecycle, () => lifecycle.tryToOpen());
      }
      this.core.tick();
    } catch (error) {
      jobs.report(error);
    }
  }

  private async shutDown(): Promise<void> {
    clearInterval(this.timer);
    this.core.jobs.stop();
    await Promise.allSettled(this.changing.values());
    // If the disk cannot take all devices, the small ones should not lose their room to a large one.
    const bySize = this.devices().sort((a, b) => a.parts.usage.compressedBytes - b.parts.usage.compressedBytes);
    // Devices can share pages, so none is saved until all of them are still.
    await Promise.all([...bySize.map(({ lifecycle }) => lifecycle.drain()), this.core.recompressor.stop()]);
    const endings = await Promise.allSettled(bySize.map(({ lifecycle }) => lifecycle.close()));
    await this.core.maintenance.settled();
    this.core.pools.destroy();
    const failures = endings.flatMap((ending) => (ending.status === 'rejected' ? [messageOf(ending.reason)] : []));
    if (failures.length > 0) throw new ZswapError('save_failed', failures.join('; '));
  }

  private async change(name: string, task: () => Promise<void>): Promise<void> {
    const running = task();
    this.changing.set(name, running);
    await running.finally(() => this.changing.delete(name));
  }

  private checkOpen(): void {
    if (this.closing) throw new ZswapError('closed', 'The cache is closed');
  }
}
