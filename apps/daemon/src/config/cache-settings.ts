// Turns the config into the cache's options. An absent key becomes its default, so that a reload can lift a limit.
import { resolve } from 'node:path';
import type { AnyDriver } from '#zpool';
import type { DriverRegistry } from '#zpool/internal';
import { ZswapError, type BackingOptions, type CgroupSettings, type DeviceSettings, type PoolSettings } from '#zswap';
import { LEVELS, RECOMPRESSION_DEFAULTS } from '#zswap/internal';
import { parseMemory } from '../values/value-types.js';
import { mapPaths } from './config.js';
import { backingPathOf } from './device-files.js';
import { DEFAULT_DRIVER, unknownDriver } from './plugins.js';
import type { CgroupLimits, DeviceConfig, DeviceLimits, PoolConfig } from './schema.js';

function amount(value: number | 'max' | 'never' | undefined): number {
  return typeof value === 'number' ? value : Infinity;
}

export function poolSettings(
  pool: PoolConfig,
  drivers: DriverRegistry,
): PoolSettings & { driver: AnyDriver; maxBytes: number } {
  const { driver: type = DEFAULT_DRIVER, compressor = 'lz4', recompression = {} } = pool;
  const driver = drivers.find(type);
  if (!driver) throw new ZswapError('invalid_argument', `driver ${unknownDriver(drivers, type)}`);
  const { idleAge, ...sameNames } = recompression;
  return {
    driver,
    driverOptions: pool.driverOptions ?? {},
    compressor,
    level: pool.level ?? LEVELS[compressor].hot,
    maxBytes: parseMemory(pool.maxSize ?? '20%') as number,
    acceptThresholdPercent: pool.acceptThresholdPercent ?? 90,
    keepFreeBytes: pool.keepFree ?? 'auto',
    dedup: pool.dedup ?? false,
    recompression: {
      ...RECOMPRESSION_DEFAULTS,
      ...sameNames,
      idleSeconds: idleAge ?? RECOMPRESSION_DEFAULTS.idleSeconds,
    },
  };
}

export function cgroupSettings({ zswapMax, writeback = true }: CgroupLimits): CgroupSettings {
  return { zswapMax: amount(zswapMax), writeback };
}

export function deviceSettings(device: DeviceLimits): DeviceSettings {
  return {
    cgroup: device.cgroup ?? '/',
    memLimitBytes: amount(device.memLimit),
    writebackBudgetBytes: amount(device.writebackBudget),
    writebackBudgetDaily: device.writebackBudgetDaily ?? false,
    idleWritebackSeconds: amount(device.idleWritebackAge),
  };
}

export function backingOptions(device: DeviceConfig, stateDir: string): BackingOptions | undefined {
  const backing = device.backing && mapPaths(device.backing, (path) => resolve(stateDir, path));
  if (backing?.type === 'redis') return { ...backing, tls: backing.tls?.enabled === false ? undefined : backing.tls };
  if (backing?.type !== 'swapfile') return backing;
  const maxSize = backing.maxSize === 'max' ? undefined : backing.maxSize;
  return { ...backing, path: backingPathOf(device, stateDir) as string, maxSize };
}
