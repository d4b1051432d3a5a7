import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { Zswap, ZswapError } from '#zswap';
import { CgroupsService } from '../cgroups/cgroups.service.js';
import { CONFIG, type Config } from '../config/config.js';
import { cgroupCountMistakes } from '../config/consistency.js';
import { DeviceSockets } from '../devices/device-sockets.js';
import { DevicesService } from '../devices/devices.service.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { PoolService } from '../pool/pool.service.js';
import type { Adjustable } from '../state/overrides.js';
import { Settings } from '../state/settings.js';
import { isRenewal, type Certificates } from './certificates.js';
import { DeviceReload } from './device-reload.js';

const FIXED_KEYS = [
  'stateDir',
  'socketDir',
  'lockMemory',
  'sharedMemory',
  'encryption',
  'http',
  'nbd',
  'plugins',
] as const;

/** Takes over what can change of a config that was read again: limits, new and larger devices, sockets and certificates. */
@Injectable()
export class Reloader {
  /** Set once the listeners are there. */
  certificates: Certificates | undefined;

  constructor(
    @Inject(CONFIG) private readonly started: Config,
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly pool: PoolService,
    private readonly cgroups: CgroupsService,
    private readonly devices: DevicesService,
    private readonly deviceReload: DeviceReload,
    private readonly sockets: DeviceSockets,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** If this throws, nothing has changed. Trouble with one device, socket or certificate is only logged. */
  async reload(config: Config): Promise<void> {
    const waiting = this.fixedChangesIn(config);
    await this.settings.rebase(async (effectiveWith) => {
      const plan = await this.deviceReload.plan(config.devices);
      waiting.push(...plan.waiting);
      const planned = effectiveWith({ ...config, devices: plan.devices });
      this.applyLimits(this.settings.current, planned);
      const inForce = {
        ...config,
        stateDir: this.started.stateDir,
        devices: await this.deviceReload.apply(plan.devices, planned.devices),
      };
      await this.sockets.follow(effectiveWith(inForce).devices);
      return inForce;
    });
    await this.certificates?.renew(config);
    this.logger.level = config.log.level;
    if (waiting.length > 0) this.logger.warn(`These changes wait for a restart: ${waiting.join('; ')}`);
  }

  private fixedChangesIn(config: Config): string[] {
    const { started } = this;
    const renewed = <T extends Config['http' | 'nbd']>(old: T, edited: T): T =>
      isRenewal(old.tls, edited.tls) ? { ...old, tls: edited.tls } : old;
    const inForce = { ...started, http: renewed(started.http, config.http), nbd: renewed(started.nbd, config.nbd) };
    const keys: string[] = FIXED_KEYS.filter((key) => !isDeepStrictEqual(config[key], inForce[key]));
    return config.log.format === started.log.format ? keys : [...keys, 'log.format'];
  }

  private applyLimits(before: Adjustable, after: Adjustable): void {
    const existing = this.cache.cgroups().map(({ path }) => path);
    const [excess] = cgroupCountMistakes(after, existing);
    if (excess) throw new ZswapError('limit_exceeded', `The cgroups ${excess.message}`);
    // Of what follows only the pool can still refuse, so it goes first.
    this.pool.apply(after.pool);
    this.cgroups.apply(after.cgroups, before.cgroups);
    for (const device of after.devices) {
      const old = this.settings.device(device.name);
      if (old) this.devices.configure(device, device.writebackBudget !== old.writebackBudget);
    }
  }
}
