import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf } from '#system';
import { PAGE_SIZE, Zswap, type Device } from '#zswap';
import { backingOptions } from '../config/cache-settings.js';
import { plainCopy, structureOf } from '../config/config.js';
import type { DeviceConfig } from '../config/schema.js';
import { DeviceOpener } from '../devices/device-opener.js';
import { DeviceSizes } from '../devices/device-sizes.js';
import { DevicesService } from '../devices/devices.service.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { formatSize } from '../text/format-size.js';

export interface DevicePlan {
  /** The config's devices, as far as they can come into force now. */
  readonly devices: readonly DeviceConfig[];
  /** The changes that cannot. */
  readonly waiting: readonly string[];
}

/** Adds and grows devices for a config that was read again. Nothing that could cost a page is done before a restart. */
@Injectable()
export class DeviceReload {
  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly devices: DevicesService,
    private readonly opener: DeviceOpener,
    private readonly sizes: DeviceSizes,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  /** New devices go last, since a client that reconnects to export "" must find the same device. */
  async plan(edited: readonly DeviceConfig[]): Promise<DevicePlan> {
    const names = new Set([...this.settings.config.devices, ...edited].map(({ name }) => name));
    const [devices, waiting]: [DeviceConfig[], string[]] = [[], []];
    for (const name of names) {
      const wanted = edited.find((device) => device.name === name);
      const obstacle = this.settings.device(name) && (await this.obstacleTo(name, wanted));
      if (obstacle) waiting.push(obstacle);
      const taken = obstacle ? this.withOldStructure(name, wanted) : wanted;
      if (taken) devices.push(taken);
    }
    return { devices, waiting };
  }

  /**
   * Opens and grows devices until they are as in `effective`. A failure is logged, and stays with its device.
   * Resolves to those of `planned` that are in force afterwards.
   */
  async apply(planned: readonly DeviceConfig[], effective: readonly DeviceConfig[]): Promise<DeviceConfig[]> {
    const failed = new Set<string>();
    for (const config of effective) {
      const isOpen = this.settings.device(config.name) !== undefined;
      await (isOpen ? this.grow(this.cache.device(config.name), config) : this.opener.add(config)).catch(
        (error: unknown) => {
          this.logger.error(`Device ${config.name} was not ${isOpen ? 'grown' : 'added'}: ${messageOf(error)}`);
          failed.add(config.name);
        },
      );
    }
    return planned.flatMap((device) =>
      failed.has(device.name) ? (this.withOldStructure(device.name, device) ?? []) : device,
    );
  }

  private async grow(device: Device, config: DeviceConfig): Promise<void> {
    const sizeBytes = await this.sizes.sizeOf(config);
    if (sizeBytes > device.sizeBytes) await this.devices.grow(device, config, sizeBytes);
  }

  private async obstacleTo(name: string, wanted: DeviceConfig | undefined): Promise<string | undefined> {
    if (!wanted) return `removing device ${name}`;
    const old = this.oldConfigOf(name);
    if (old && isDeepStrictEqual(structureOf(old), structureOf(wanted))) return undefined;
    const storeOf = (device: DeviceConfig): unknown =>
      plainCopy([backingOptions(device, this.settings.config.stateDir)]);
    if (!isDeepStrictEqual(storeOf(this.settings.device(name) as DeviceConfig), storeOf(wanted)))
      return `another backing store for device ${name}`;
    const { sizeBytes } = this.cache.device(name);
    const wantedBytes = await this.sizes.sizeOf(wanted).catch(() => sizeBytes);
    if (wantedBytes > sizeBytes - PAGE_SIZE) return undefined;
    return `a smaller size for device ${name}, which cannot shrink from ${formatSize(sizeBytes)} to ${formatSize(wantedBytes)} while it is open`;
  }

  private withOldStructure(name: string, wanted: DeviceConfig | undefined): DeviceConfig | undefined {
    const old = this.oldConfigOf(name);
    return old && plainCopy({ ...(wanted ?? old), ...structureOf(old) });
  }

  private oldConfigOf(name: string): DeviceConfig | undefined {
    return this.settings.config.devices.find((device) => device.name === name);
  }
}
