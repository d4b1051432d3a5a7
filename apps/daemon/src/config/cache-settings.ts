// Turns the config into the cache's options. An absent key becomes its default, so that a reload can lift a limit.
import { resolve } from 'node:path';
import type { AnyDriver } from '#zpool';
import type { DriverRegistry } from '#zpool/internal';
import { ZswapError, type BackingOptions, type CgroupSettings, type DeviceSettings, type PoolSettings } from '#zswap';
import { LEVELS, RECOMPRESSION_DEFAULTS } from '#zswap/internal';
import { bytesOf, type Amount } from '../values/value-types.js';
import { mapPaths } from './config.js';
import { backingPathOf } from './device-files.js';
import { DEFAULT_DRIVER, unknownDriver } from './plugins.js';
import { redisOptionsOf } from './redis-backing.js';
import {
  MIN_SWAPFILE_BYTES,
  type CgroupLimits,
  type DeviceConfig,
  type DeviceLimits,
  type PoolConfig,
} from './schema.js';

function limitOf(amount: Amount | undefined): number {
  return bytesOf(amount ?? 'max');
}

export function poolSettings(
  pool: PoolConfig,
  drivers: DriverRegistry,
): PoolSettings & { driver: AnyDriver; maxBytes: number } {
  const { driver: type = DEFAULT_DRIVER, compressor = 'lz4', keepFree = 'auto', recompression = {} } = pool;
  const driver = drivers.find(type);
  if (!driver) throw new ZswapError('invalid_argument', `driver ${unknownDriver(drivers, type)}`);
  const { idleAge, ...sameNames } = recompression;
  return {
    driver,
    driverOptions: pool.driverOptions ?? {},
    compressor,
    level: pool.level ?? LEVELS[compressor].hot,
    maxBytes: bytesOf(pool.maxSize ?? '20%'),
    acceptThresholdPercent: pool.acceptThresholdPercent ?? 90,
    keepFreeBytes: keepFree === 'auto' ? 'auto' : bytesOf(keepFree),
    dedup: pool.dedup ?? false,
    recompression: {
      ...RECOMPRESSION_DEFAULTS,
      ...sameNames,
      idleSeconds: idleAge ?? RECOMPRESSION_DEFAULTS.idleSeconds,
    },
  };
}

export function cgroupSettings({ zswapMax, writeback = true }: CgroupLimits): CgroupSettings {
  return { zswapMax: limitOf(zswapMax), writeback };
}

export function deviceSettings(device: DeviceLimits): DeviceSettings {
  return {
    cgroup: device.cgroup ?? '/',
    memLimitBytes: limitOf(device.memLimit),
    writebackBudgetBytes: limitOf(device.writebackBudget),
    writebackBudgetDaily: device.writebackBudgetDaily ?? false,
    idleWritebackSeconds: typeof device.idleWritebackAge === 'number' ? device.idleWritebackAge : Infinity,
  };
}

/** A limit as REST shows it. */
export function shownLimit(amount: Amount | undefined): number | 'max' {
  return limitOf(amount) === Infinity ? 'max' : limitOf(amount);
}

export function backingOptions(device: DeviceConfig, stateDir: string): BackingOptions | undefined {
  const backing = device.backing && mapPaths(device.backing, (path) => resolve(stateDir, path));
  if (backing?.type === 'redis') return redisOptionsOf(backing);
  if (backing?.type !== 'swapfile') return backing;
  // A part of RAM may come out smaller than it did when it was checked.
  const maxSize = Math.max(MIN_SWAPFILE_BYTES, limitOf(backing.maxSize));
  return { ...backing, path: backingPathOf(device, stateDir) as string, maxSize };
}
