import { existsSync } from 'node:fs';
import { Inject, Injectable } from '@nestjs/common';
import type { DeviceState, DeviceView } from '#client/api';
import { messageOf } from '#system';
import { Zswap, ZswapError, type Device } from '#zswap';
import { deviceSettings, shownLimit } from '../config/cache-settings.js';
import { CONFIG, filesOf, mapPaths, plainCopy, type Config } from '../config/config.js';
import { deviceMistakes } from '../config/consistency.js';
import { backingPathOf } from '../config/device-files.js';
import { passwordFilesOf, withoutUrls } from '../config/redis-backing.js';
import type { BackingConfig, DeviceConfig, NewDevice } from '../config/schema.js';
import { checkStoresFit } from '../host/descriptors.js';
import { HttpProblem } from '../http/problem.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import { DeviceClients } from './device-clients.js';
import { DeviceOpener } from './device-opener.js';
import { DeviceSizes } from './device-sizes.js';
import type { DeviceChange } from './requests.js';

function stateOf(device: Device, problem: string | undefined): DeviceState {
  if (device.hasLostPages) return 'lost';
  if (device.isUnavailable) return 'unavailable';
  return problem === undefined ? 'ok' : 'degraded';
}

@Injectable()
export class DevicesService {
  /** Why a device lacks a socket that its settings ask for. */
  readonly socketProblems = new WeakMap<Device, string>();
  private readonly followers: (() => Promise<void>)[] = [];

  constructor(
    @Inject(CONFIG) private readonly config: Config,
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly folder: StateFolder,
    private readonly opener: DeviceOpener,
    private readonly sizes: DeviceSizes,
    private readonly clients: DeviceClients,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** In the order of the settings, whichever opened first. */
  all(): Device[] {
    const positions = new Map(this.settings.current.devices.map(({ name }, position) => [name, position]));
    // A device that is being made is not in the settings yet.
    const positionOf = ({ name }: Device): number => positions.get(name) ?? positions.size;
    return this.cache.devices().sort((one, other) => positionOf(one) - positionOf(other));
  }

  /** `follow` runs when a device has gone, or may have begun to take clients. The change's answer waits for it. */
  afterEachChange(follow: () => Promise<void>): void {
    this.followers.push(follow);
  }

  healthOf(device: Device): Pick<DeviceView, 'state' | 'problem'> {
    const problem = device.problem ?? this.socketProblems.get(device);
    return { state: stateOf(device, problem), problem: problem ?? null };
  }

  list(): DeviceView[] {
    return this.all().map(({ name }) => this.describe(name));
  }

  describe(name: string): DeviceView {
    const device = this.cache.device(name);
    const config = this.configOf(name);
    const path = backingPathOf(config, this.folder.path);
    return {
      name,
      size: device.sizeBytes,
      cgroup: device.cgroup,
      backing: config.backing ? plainCopy({ ...config.backing, path, password: undefined }) : null,
      afterCrash: config.afterCrash ?? 'refuse',
      memLimit: shownLimit(config.memLimit) || 'max',
      writebackBudget: shownLimit(config.writebackBudget),
      writebackBudgetDaily: config.writebackBudgetDaily ?? false,
      idleWritebackAge: config.idleWritebackAge ?? 'never',
      sockets: config.sockets ?? {},
      ...this.healthOf(device),
      connections: this.clients.countOf(device),
      clients: this.clients.countsOf(device),
      ...device.stats(),
    };
  }

  async create(request: NewDevice): Promise<DeviceView> {
    const backing = request.backing && this.confined(withoutUrls(request.backing));
    const config = plainCopy({ ...request, backing });
    const mistakes = deviceMistakes(config, this.folder.path);
    if (mistakes.length > 0) throw HttpProblem.mistaken(mistakes);
    await this.settings.change(async (overrides) => {
      if (config.cgroup !== undefined) this.cache.cgroup(config.cgroup);
      this.checkNothingSaved(config.name);
      if (config.backing) checkStoresFit(1);
      await this.opener.open(config, 'throw').catch((error: unknown) => {
        // The request named the file or the server, so a store that cannot be opened is the client's mistake.
        const isBadBacking =
          error instanceof RangeError || (error instanceof ZswapError && error.reason === 'backing_failed');
        throw isBadBacking ? new HttpProblem(400, 'invalid_argument', error.message) : error;
      });
      return overrides.withItem('devices', config.name, config);
    });
    this.logger.info(`Made device ${config.name}`);
    return this.describe(config.name);
  }

  async change(name: string, request: DeviceChange): Promise<DeviceView> {
    const { resetPeak, ...limits } = plainCopy(request);
    await this.settings.change((overrides) => {
      if (limits.cgroup !== undefined) this.cache.cgroup(limits.cgroup);
      this.configure({ ...this.configOf(name), ...limits }, limits.writebackBudget !== undefined);
      if (resetPeak) this.cache.device(name).resetPeak();
      return overrides.withKeys('devices', name, limits);
    });
    return this.describe(name);
  }

  configure(config: DeviceConfig, refillsBudget: boolean): void {
    const settings = deviceSettings(config);
    this.cache
      .device(config.name)
      .configure(refillsBudget ? settings : { ...settings, writebackBudgetBytes: undefined });
  }

  async remove(name: string, force: boolean): Promise<void> {
    await this.settings.change(async (overrides) => {
      const device = this.cache.device(name);
      await this.clients
        .without(device, force, () => this.cache.removeDevice(name))
        .catch((error: unknown) => {
          if (this.cache.devices().includes(device)) throw error;
          // The device is gone, though its files may not be. The settings must drop it too.
          this.logger.warn(`Device ${name} left something behind: ${messageOf(error)}`);
        });
      // While the config lists the device, its check needs the noted size if the image is gone.
      if (!this.config.devices.some((listed) => listed.name === name)) await this.sizes.forget(name);
      return overrides.withItem('devices', name, null);
    });
    this.logger.info(`Removed device ${name}`);
    await this.tellFollowers();
  }

  async reset(name: string, force: boolean): Promise<DeviceView> {
    const device = this.cache.device(name);
    await this.clients.without(device, force, () => device.reset());
    this.logger.info(`Reset device ${name}`);
    await this.tellFollowers();
    return this.describe(name);
  }

  async retry(name: string): Promise<DeviceView> {
    await this.cache.device(name).retry();
    await this.tellFollowers();
    return this.describe(name);
  }

  private confined(backing: BackingConfig): BackingConfig {
    return mapPaths(backing, (path, key) => {
      // Redis may share the daemon's certificates, and another store's password. An image would show that over REST.
      const passwordFiles = key === 'path' ? passwordFilesOf(this.settings.current.devices) : [];
      return this.folder.confine(path, key === 'tls' ? [] : [...filesOf(this.config), ...passwordFiles]);
    });
  }

  private async tellFollowers(): Promise<void> {
    for (const follow of this.followers) await follow();
  }

  /** A device that left the config keeps its pages. A new one of the same name must not get them. */
  private checkNothingSaved(name: string): void {
    const file = this.folder.savedPagesFile(name);
    if (this.settings.device(name)) return;
    if (this.opener.waitingDevices.includes(name)) {
      const fact = `An earlier device ${name} has its pages in shared memory`;
      throw new ZswapError('already_exists', `${fact}. ${this.opener.waitingAdvice()}`);
    }
    if (!existsSync(file)) return;
    const advice = 'put that device back in the config, or delete the file';
    throw new ZswapError('already_exists', `An earlier device ${name} has saved its pages in ${file}; ${advice}`);
  }

  private configOf(name: string): DeviceConfig {
    return this.settings.device(name) ?? { name };
  }
}
