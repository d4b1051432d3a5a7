import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { Zswap, ZswapError } from '#zswap';
import { LIMITS } from '#zswap/internal';
import { CgroupsService } from '../cgroups/cgroups.service.js';
import { DevicesService } from '../devices/devices.service.js';
import { LOGGER, type Logger } from '../logger.js';
import { PoolService } from '../pool/pool.service.js';
import type { Adjustable } from '../state/overrides.js';
import { Settings } from '../state/settings.js';
import { CONFIG, type Config } from './config.js';
import type { DeviceConfig } from './schema.js';

const FIXED_KEYS = ['stateDir', 'lockMemory', 'http', 'nbd', 'plugins'] as const;

function structureOf({ name, size, backing }: DeviceConfig): DeviceConfig {
  return { name, size, backing };
}

/** Takes over the limits of a config that was read again: the pool's, the cgroups' and the devices'. */
@Injectable()
export class Reloader {
  private devicesInForce: readonly DeviceConfig[];

  constructor(
    @Inject(CONFIG) private readonly started: Config,
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly pool: PoolService,
    private readonly cgroups: CgroupsService,
    private readonly devices: DevicesService,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {
    this.devicesInForce = started.devices;
  }

  /** Applies all of the limits, or throws and applies none. */
  async reload(config: Config): Promise<void> {
    const devices = this.devicesInForce.map((device) => ({
      ...(config.devices.find(({ name }) => name === device.name) ?? device),
      ...structureOf(device),
    }));
    await this.settings.rebase({ ...config, devices }, (before, after) => {
      this.apply(before, after);
      this.devicesInForce = devices;
    });
    this.logger.level = config.log.level;
    const waiting: string[] = FIXED_KEYS.filter((key) => !isDeepStrictEqual(config[key], this.started[key]));
    if (!isDeepStrictEqual(config.devices.map(structureOf), devices.map(structureOf)))
      waiting.push('the set of devices, their sizes and backing');
    if (waiting.length > 0) this.logger.warn(`These changes wait for a restart: ${waiting.join('; ')}`);
  }

  private apply(before: Adjustable, after: Adjustable): void {
    this.checkCgroupCount(after);
    // Of what follows only the pool can still refuse, so it goes first.
    this.pool.apply(after.pool);
    this.cgroups.apply(after.cgroups, before.cgroups);
    for (const old of before.devices) {
      const device = after.devices.find(({ name }) => name === old.name);
      if (device) this.devices.configure(device, device.writebackBudget !== old.writebackBudget);
    }
  }

  private checkCgroupCount({ cgroups, devices }: Adjustable): void {
    const paths = new Set(this.cache.cgroups().map(({ path }) => path));
    for (const wanted of [...cgroups.map(({ path }) => path), ...devices.map(({ cgroup }) => cgroup ?? '/')]) {
      for (let path = wanted; path !== ''; path = path.slice(0, path.lastIndexOf('/'))) paths.add(path);
    }
    if (paths.size > LIMITS.cgroups)
      throw new ZswapError('limit_exceeded', `There can be at most ${LIMITS.cgroups} cgroups`);
  }
}
