import { existsSync } from 'node:fs';
import { Inject, Injectable } from '@nestjs/common';
import type { DeviceState, DeviceView } from '#client/api';
import { messageOf } from '#system';
import { PAGE_SIZE, Zswap, ZswapError, type Device } from '#zswap';
import { deviceSettings, shownLimit } from '../config/cache-settings.js';
import { mapPaths, plainCopy } from '../config/config.js';
import { deviceMistakes } from '../config/consistency.js';
import { backingPathOf } from '../config/device-files.js';
import { passwordFilesOf, withoutUrls } from '../config/redis-backing.js';
import type { BackingConfig, DeviceConfig } from '../config/schema.js';
import { checkStoresFit } from '../host/descriptors.js';
import { HttpProblem } from '../http/problem.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import { formatSize } from '../text/format-size.js';
import { DeviceClients } from './device-clients.js';
import { DeviceOpener } from './device-opener.js';
import { DeviceSizes } from './device-sizes.js';
import { DeviceSockets } from './device-sockets.js';
import type { DeviceChange } from './requests.js';
import { SocketPaths } from './socket-paths.js';

function stateOf(device: Device, problem: string | undefined): DeviceState {
  if (device.hasLostPages) return 'lost';
  if (device.isUnavailable) return 'unavailable';
  return problem === undefined ? 'ok' : 'degraded';
}

@Injectable()
export class DevicesService {
  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly folder: StateFolder,
    private readonly opener: DeviceOpener,
    private readonly sizes: DeviceSizes,
    private readonly clients: DeviceClients,
    private readonly sockets: DeviceSockets,
    private readonly paths: SocketPaths,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** In the order of the settings, whichever opened first. */
  all(): Device[] {
    const positions = new Map(this.settings.current.devices.map(({ name }, position) => [name, position]));
    // A device that is being made is not in the settings yet.
    const positionOf = ({ name }: Device): number => positions.get(name) ?? positions.size;
    return this.cache.devices().sort((one, other) => positionOf(one) - positionOf(other));
  }

  healthOf(device: Device): Pick<DeviceView, 'state' | 'problem'> {
    const problem = device.problem ?? this.socketProblemOf(device);
    return { state: stateOf(device, problem), problem: problem ?? null };
  }

  socketProblemOf(device: Device): string | undefined {
    return this.sockets.problemOf(device);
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
      sockets: this.paths.whole(config.sockets),
      ...this.healthOf(device),
      connections: this.clients.countOf(device),
      clients: this.clients.countsOf(device),
      ...device.stats(),
    };
  }

  async create({ sockets: wanted, ...request }: DeviceConfig): Promise<DeviceView> {
    const backing = request.backing && this.confined(withoutUrls(request.backing));
    const config = plainCopy({ ...request, backing });
    const mistakes = deviceMistakes(config, this.folder.path);
    if (mistakes.length > 0) throw HttpProblem.mistaken(mistakes);
    await this.settings.change(async (overrides) => {
      if (config.cgroup !== undefined) this.cache.cgroup(config.cgroup);
      this.checkNothingSaved(config.name);
      if (config.backing) checkStoresFit(1);
      // A name that is taken is the plainer mistake, and `open` reports it.
      const sockets = wanted && !this.settings.device(config.name) ? this.paths.changed(config, wanted) : undefined;
      await this.sockets.check(sockets);
      const device = await this.opener.open(config, 'throw').catch((error: unknown) => {
        // The request named the file or the server, so a store that cannot be opened is the client's mistake.
        const isBadBacking =
          error instanceof RangeError || (error instanceof ZswapError && error.reason === 'backing_failed');
        throw isBadBacking ? new HttpProblem(400, 'invalid_argument', error.message) : error;
      });
      await this.sockets.set(device, sockets).catch(async (error: unknown) => {
        await this.drop(device, true);
        throw error;
      });
      return overrides.withItem('devices', config.name, plainCopy({ ...config, sockets }));
    });
    this.logger.info(`Made device ${config.name}`);
    return this.describe(config.name);
  }

  /** Makes all of the changes, or none. */
  async change(name: string, request: DeviceChange): Promise<DeviceView> {
    const { resetPeak, size, sockets: socketsChange, ...limits } = plainCopy(request);
    await this.settings.change(async (overrides, saveAhead) => {
      const [device, before] = [this.cache.device(name), this.configOf(name)];
      if (limits.cgroup !== undefined) this.cache.cgroup(limits.cgroup);
      const sockets = socketsChange === undefined ? undefined : this.paths.changed(before, socketsChange);
      await this.sockets.check(sockets, device);
      const sizeBytes = size === undefined ? undefined : await this.largerSize(device, { ...before, size });
      const keys = plainCopy({ ...limits, sockets, size: sizeBytes && size });
      const after = { ...before, ...keys };

      // After a kill, a device with its old size could not open with pages in the new part.
      if (sizeBytes) await saveAhead(overrides.withKeys('devices', name, { size }));
      if (sockets) await this.sockets.set(device, sockets);
      try {
        if (sizeBytes) await this.grow(device, after, sizeBytes);
      } catch (error) {
        await this.sockets.follow([before]);
        throw error;
      }
      this.configure(after, limits.writebackBudget !== undefined);
      if (resetPeak) device.resetPeak();
      return overrides.withKeys('devices', name, keys);
    });
    return this.describe(name);
  }

  /** @param config has the `size` that comes to `sizeBytes` */
  async grow(device: Device, config: DeviceConfig, sizeBytes: number): Promise<void> {
    await device.grow(sizeBytes);
    await this.sizes.note(config, device.sizeBytes);
    this.clients.tellOfGrowth(device);
    this.logger.info(`Device ${device.name} has grown to ${formatSize(device.sizeBytes)}`);
  }

  configure(config: DeviceConfig, refillsBudget: boolean): void {
    const settings = deviceSettings(config);
    this.cache
      .device(config.name)
      .configure(refillsBudget ? settings : { ...settings, writebackBudgetBytes: undefined });
  }

  async remove(name: string, force: boolean): Promise<void> {
    await this.settings.change(async (overrides) => {
      await this.drop(this.cache.device(name), force);
      return overrides.withItem('devices', name, null);
    });
    this.logger.info(`Removed device ${name}`);
  }

  async reset(name: string, force: boolean): Promise<DeviceView> {
    const device = this.cache.device(name);
    await this.clients.without(device, force, () => device.reset());
    this.logger.info(`Reset device ${name}`);
    await this.sockets.retry();
    return this.describe(name);
  }

  async retry(name: string): Promise<DeviceView> {
    await this.cache.device(name).retry();
    await this.sockets.retry();
    return this.describe(name);
  }

  private async drop(device: Device, force: boolean): Promise<void> {
    const { name } = device;
    await this.clients
      .without(device, force, () => this.cache.removeDevice(name))
      .catch((error: unknown) => {
        if (this.cache.devices().includes(device)) throw error;
        // The device is gone, though its files may not be. The settings must drop it too.
        this.logger.warn(`Device ${name} left something behind: ${messageOf(error)}`);
      });
    await this.sockets.set(device, undefined);
    // While the config lists the device, its check needs the noted size if the image is gone.
    if (!this.settings.config.devices.some((listed) => listed.name === name)) await this.sizes.forget(name);
  }

  /** The bytes that `config` asks for, unless the device has that size. Throws if they are fewer. */
  private async largerSize(device: Device, config: DeviceConfig): Promise<number | undefined> {
    const sizeBytes = await this.sizes.sizeOf(config);
    if (sizeBytes > device.sizeBytes) return sizeBytes;
    if (sizeBytes > device.sizeBytes - PAGE_SIZE) return undefined;
    const message = `is ${sizeBytes} bytes, but ${device.name} has ${device.sizeBytes} and cannot shrink`;
    throw HttpProblem.mistaken([{ path: ['size'], message }]);
  }

  private confined(backing: BackingConfig): BackingConfig {
    return mapPaths(backing, (path, key) => {
      // Redis may share the daemon's certificates, and another store's password. An image would show that over REST.
      const passwordFiles = key === 'path' ? passwordFilesOf(this.settings.current.devices) : [];
      const reserved = [...this.settings.configFiles, ...passwordFiles, ...this.paths.all()];
      return this.folder.confine(path, key === 'tls' ? [] : reserved);
    });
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
