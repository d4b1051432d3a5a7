import { randomUUID } from 'node:crypto';
import type { BackingStore } from '#backing';
import { messageOf, PAGE_SIZE } from '#system';
import { assertDriver } from '#zpool/internal';
import { checkChoice, checkWhole } from '../checks.js';
import { HUNG_MS } from '../devices/backing-health.js';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { Log } from '../log.js';
import { TICK_MS } from '../policy/maintenance.js';
import type { ReclaimGoal } from '../policy/reclaimer.js';
import { futileCodecs, resolveSettings } from '../policy/recompression-settings.js';
import { assembleDevice } from './assemble-device.js';
import type { Core } from './core.js';
import { checkDeviceName, type DeviceOptions } from './device-options.js';
import type { Device } from './device.js';
import { checkDedup, checkKeepFree, resolveRecipe, type PoolSettings } from './pool-settings.js';
import { startCore, type CoreOptions } from './start-core.js';
import { cacheStats, cgroupInfos, poolInfo, type CgroupInfo, type PoolInfo, type Stats } from './stats.js';

export interface ZswapOptions extends CoreOptions {
  /** Default: warnings and errors become process warnings. */
  readonly log?: Log;
}

export interface SharedMemoryInfo {
  /** The cache's folder; `null` without shared memory. */
  readonly path: string | null;
  /** Why a crash would lose pages although shared memory was asked for. */
  readonly problem: string | null;
  /** Devices that a killed process left there, and that have not been opened since. Their pages take up the pool. */
  readonly waitingDevices: readonly string[];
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
  private readonly whyUnshared: string | undefined;
  private lastProblem: string | null = null;
  private readonly timer: NodeJS.Timeout | undefined;
  private readonly byName = new Map<string, Device>();
  /** Devices that are being made or removed. */
  private readonly changing = new Map<string, Promise<unknown>>();
  private closing: Promise<void> | undefined;

  constructor(options: ZswapOptions) {
    const { environment, log = warnProcess } = options;
    const { core, whyUnshared } = startCore(options, log);
    [this.core, this.whyUnshared] = [core, whyUnshared];
    this.instanceId = options.instanceId ?? randomUUID();
    this.configure({
      acceptThresholdPercent: options.acceptThresholdPercent,
      recompression: core.recompressor.settings,
    });
    if (!environment) this.timer = setInterval(() => this.tick(), TICK_MS).unref();
  }

  /** Opens the device's backing store, and brings back the pages in its state file. */
  async createDevice(options: DeviceOptions): Promise<Device> {
    const { name, backing, afterCrash = 'refuse', ifUnavailable = 'throw' } = options;
    this.checkOpen();
    checkDeviceName(name);
    checkChoice('afterCrash', afterCrash, ['refuse', 'reset', 'resetAfterReboot']);
    checkChoice('ifUnavailable', ifUnavailable, ['throw', 'refuse']);
    const sizeBytes = Math.ceil(checkWhole('size', options.sizeBytes, 1, LIMITS.deviceBytes) / PAGE_SIZE) * PAGE_SIZE;
    if (this.byName.has(name) || this.changing.has(name))
      throw new ZswapError('already_exists', `There is a device ${name} already`);
    if (this.byName.size + this.changing.size >= LIMITS.devices) {
      throw new ZswapError('limit_exceeded', `There can be at most ${LIMITS.devices} devices`);
    }
    const context = {
      deviceName: name,
      get sizeBytes(): number {
        return device.sizeBytes;
      },
      instanceId: this.instanceId,
      warn: (message: string) => this.core.log('warn', message),
      reservedBytes: (fileSystem: number) => this.core.savingRoom.reservedBytes(fileSystem),
    };
    const newStore = (): BackingStore | undefined => backing && this.core.environment.createStore(backing, context);
    const device = assembleDevice(this.core, { ...options, sizeBytes }, newStore);
    // Making a store checks its options. A mistake in those will not pass, so it is always thrown.
    newStore();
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
    return cgroupInfos(this.core, this.core.cgroups.get(path).subtree())[0];
  }

  cgroups(): CgroupInfo[] {
    return cgroupInfos(this.core, this.core.cgroups.list());
  }

  /** Writes back the subtree's coldest pages until `sizeBytes` of compressed memory are freed, or no more can be. */
  async reclaim(path: string, sizeBytes: number): Promise<{ reclaimedBytes: number; writtenPages: number }> {
    const cgroup = this.core.cgroups.get(path);
    checkWhole('size', sizeBytes, 0, Infinity);
    const wantedBytes = Math.min(sizeBytes, cgroup.chargedBytes);
    const goal: ReclaimGoal = {
      scope: cgroup,
      excessBytes: (freed) => wantedBytes - freed,
    };
    const { freedBytes, pageCount } = await this.core.reclaimer.reclaim(goal, HUNG_MS);
    return { reclaimedBytes: freedBytes, writtenPages: pageCount };
  }

  /** Applies all the settings, or none. After a change of driver or compressor, the old pool drains. */
  configure(settings: PoolSettings): void {
    this.checkOpen();
    const { pools, limit, shrinker, dedup, log } = this.core;
    const { maxBytes = limit.maxBytes, acceptThresholdPercent = limit.acceptThresholdPercent } = settings;
    checkWhole('maxBytes', maxBytes, 0, Infinity);
    checkWhole('acceptThresholdPercent', acceptThresholdPercent, 0, 100);
    checkDedup(settings.dedup ?? dedup.mode);
    const keepFreeBytes = checkKeepFree(settings.keepFreeBytes ?? shrinker.keepFreeBytes);
    if (settings.driver) assertDriver(settings.driver);
    const recompression = resolveSettings(settings.recompression ?? {}, this.core.recompressor.settings, log);
    pools.switchTo(resolveRecipe(settings, pools.current.recipe, log));

    shrinker.change(keepFreeBytes);
    limit.change(maxBytes, acceptThresholdPercent);
    dedup.switchTo(settings.dedup ?? dedup.mode);
    this.core.recompressor.settings = recompression;
    if (settings.compressor ?? settings.level ?? settings.recompression) {
      for (const warning of futileCodecs(pools.current.recipe.codec, recompression)) log('warn', warning);
    }
    this.tellOfSharedMemory();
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

  sharedMemory(): SharedMemoryInfo {
    const { shared, pools, leftDevices } = this.core;
    const unsafe = shared && pools.all.find(({ recipe }) => !recipe.driver.recover)?.recipe.driver.type;
    let problem =
      this.whyUnshared && `There is no shared memory, so a crash loses the pages in RAM: ${this.whyUnshared}`;
    if (unsafe) problem = `Driver ${unsafe} cannot recover, so a crash loses the devices that have pages with it`;
    if (shared && !this.closing && !shared.memory.isIntact()) {
      problem = `Files in ${shared.memory.path} were deleted, so a crash loses the pages in RAM. A restart mends that`;
    }
    return { path: shared?.memory.path ?? null, problem: problem ?? null, waitingDevices: [...leftDevices.keys()] };
  }

  /**
   * Flushes images, and saves the devices that have a state file. Rejects if one could not be saved; the reason is
   * `save_failed` if its pages are lost, and `left_in_memory` if shared memory still has them. With `staysInMemory`,
   * devices are left there for the next process on purpose, which is quick but does not outlast a reboot.
   */
  close(options?: { readonly staysInMemory?: boolean }): Promise<void> {
    return (this.closing ??= this.shutDown(options?.staysInMemory ?? false));
  }

  /** @internal The work of each second. */
  tick(): void {
    const { jobs } = this.core;
    try {
      for (const { lifecycle } of this.byName.values()) lifecycle.tick(jobs);
      this.tellOfSharedMemory();
      this.core.tick();
    } catch (error) {
      jobs.report(error);
    }
  }

  private tellOfSharedMemory(): void {
    const { problem } = this.sharedMemory();
    if (problem && problem !== this.lastProblem) this.core.log('warn', problem);
    this.lastProblem = problem;
  }

  private async shutDown(staysInMemory: boolean): Promise<void> {
    clearInterval(this.timer);
    this.core.jobs.stop();
    await Promise.allSettled(this.changing.values());
    // If the disk cannot take all devices, the small ones should not lose their room to a large one.
    const bySize = this.devices().sort((a, b) => a.parts.usage.chargedBytes - b.parts.usage.chargedBytes);
    // Devices can share pages, so none is saved until all of them are still.
    await Promise.all([...bySize.map(({ lifecycle }) => lifecycle.drain()), this.core.recompressor.stop()]);
    const endings = await Promise.allSettled(bySize.map(({ lifecycle }) => lifecycle.close(staysInMemory)));
    await this.core.maintenance.settled();
    const failed = bySize.filter((_, index) => endings[index].status === 'rejected');
    const isNoneLost = failed.every(({ lifecycle }) => lifecycle.isInSharedMemory);
    this.core.close(bySize.some(({ lifecycle }) => lifecycle.isInSharedMemory));
    const causes = endings
      .flatMap((ending) => (ending.status === 'rejected' ? [messageOf(ending.reason)] : []))
      .join('; ');
    if (!isNoneLost) throw new ZswapError('save_failed', causes);
    if (failed.length > 0) throw new ZswapError('left_in_memory', `${causes}. The pages stay in shared memory`);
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
