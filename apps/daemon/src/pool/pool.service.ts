import { Injectable } from '@nestjs/common';
import type { DriverView, PoolView } from '#client/api';
import { builtInDrivers } from '#drivers';
import { DriverRegistry } from '#zpool/internal';
import { Zswap } from '#zswap';
import { poolSettings } from '../config/cache-settings.js';
import { plainCopy } from '../config/config.js';
import { DEFAULT_DRIVER } from '../config/plugins.js';
import { PoolConfig } from '../config/schema.js';
import { checkPoolFits } from '../host/process-limits.js';
import { Settings } from '../state/settings.js';
import { Optional } from '../values/fields.js';
import { flag } from '../values/value-types.js';

export class PoolChange extends PoolConfig {
  @Optional(flag) resetPeak?: boolean;
}

@Injectable()
export class PoolService {
  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly drivers: DriverRegistry,
  ) {}

  describe(): PoolView {
    const { maxBytes, keepFreeBytes, recompression, ...info } = this.cache.pool();
    const { idleSeconds, ...sameNames } = recompression;
    return {
      maxSize: maxBytes,
      keepFree: keepFreeBytes,
      ...info,
      recompression: { ...sameNames, idleAge: idleSeconds },
    };
  }

  listDrivers(): DriverView[] {
    const { driver: currentType } = this.cache.pool();
    return this.drivers.list().map((driver) => ({
      type: driver.type,
      builtIn: builtInDrivers.includes(driver),
      current: driver.type === currentType,
      compacts: driver.compact !== undefined,
    }));
  }

  /** Applies all the settings, or throws and applies none. */
  apply(pool: PoolConfig): void {
    const settings = poolSettings(pool, this.drivers);
    const { maxBytes, poolBytes } = this.cache.pool();
    if (settings.maxBytes > maxBytes) checkPoolFits(settings.maxBytes, poolBytes);
    this.cache.configure(settings);
  }

  async change(request: PoolChange): Promise<PoolView> {
    const { resetPeak, ...asked } = plainCopy(request);
    await this.settings.change((overrides) => {
      const changed = overrides.withKeys('pool', '', withDependents(asked, this.settings.current.pool));
      this.apply(changed.effective().pool);
      if (resetPeak) this.cache.resetPeak();
      return changed;
    });
    return this.describe();
  }
}

/** A new driver does not inherit the old one's options, nor a new compressor the old level. */
function withDependents(
  asked: PoolConfig,
  { driver = DEFAULT_DRIVER, compressor = 'lz4', recompression }: PoolConfig,
): PoolConfig {
  return {
    ...((asked.driver ?? driver) !== driver && { driverOptions: undefined }),
    ...((asked.compressor ?? compressor) !== compressor && { level: undefined }),
    ...asked,
    ...(asked.recompression && { recompression: { ...recompression, ...asked.recompression } }),
  };
}
