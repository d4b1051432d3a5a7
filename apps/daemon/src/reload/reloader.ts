import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { Zswap, ZswapError } from '#zswap';
import { CgroupsService } from '../cgroups/cgroups.service.js';
import { CONFIG, structureOf, type Config } from '../config/config.js';
import { cgroupCountMistakes } from '../config/consistency.js';
import type { DeviceConfig } from '../config/schema.js';
import { DevicesService } from '../devices/devices.service.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { PoolService } from '../pool/pool.service.js';
import type { Adjustable } from '../state/overrides.js';
import { Settings } from '../state/settings.js';

const FIXED_KEYS = ['stateDir', 'lockMemory', 'sharedMemory', 'http', 'nbd', 'plugins'] as const;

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
    const edited = new Map(config.devices.map((device) => [device.name, device]));
    const devices = this.devicesInForce.map((device) => ({
      ...(edited.get(device.name) ?? device),
      ...structureOf(device),
      sockets: device.sockets,
    }));
    await this.settings.rebase({ ...config, devices }, (before, after) => {
      this.apply(before, after);
      this.devicesInForce = devices;
    });
    this.logger.level = config.log.level;
    const waiting: string[] = FIXED_KEYS.filter((key) => !isDeepStrictEqual(config[key], this.started[key]));
    if (config.log.format !== this.started.log.format) waiting.push('log.format');
    if (!isDeepStrictEqual(config.devices.map(structureOf), devices.map(structureOf)))
      waiting.push('the set of devices, their sizes and backing');
    if (devices.some(({ name, sockets }) => edited.has(name) && !isDeepStrictEqual(edited.get(name)?.sockets, sockets)))
      waiting.push("the devices' sockets");
    if (waiting.length > 0) this.logger.warn(`These changes wait for a restart: ${waiting.join('; ')}`);
  }

  private apply(before: Adjustable, after: Adjustable): void {
    const existing = this.cache.cgroups().map(({ path }) => path);
    const [excess] = cgroupCountMistakes(after, existing);
    if (excess) throw new ZswapError('limit_exceeded', `The cgroups ${excess.message}`);
    // Of what follows only the pool can still refuse, so it goes first.
    this.pool.apply(after.pool);
    this.cgroups.apply(after.cgroups, before.cgroups);
    for (const device of after.devices) {
      this.devices.configure(device, device.writebackBudget !== this.settings.device(device.name)?.writebackBudget);
    }
  }
}
