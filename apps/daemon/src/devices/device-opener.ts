import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Inject, Injectable } from '@nestjs/common';
import { allFinished, messageOf } from '#system';
import { shellWord } from '#system/shell-word';
import { Zswap, ZswapError, type Device, type DeviceOptions } from '#zswap';
import { backingOptions, deviceSettings } from '../config/cache-settings.js';
import type { DeviceConfig } from '../config/schema.js';
import { strayCgroups } from '../config/warnings.js';
import { checkStoresFit } from '../host/descriptors.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import { COMMAND, commandFor } from '../text/command.js';
import { DeviceSizes } from './device-sizes.js';

/** A device that takes longer than this to open no longer holds up the next one. */
const HEAD_START_MS = 50;

/** A stop has lost pages. No other failure may be reported as that. */
export class UnsavedPages extends Error {}

/** Opens devices with what the last run saved, and saves them at the end. */
@Injectable()
export class DeviceOpener {
  constructor(
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly folder: StateFolder,
    private readonly sizes: DeviceSizes,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  get waitingDevices(): readonly string[] {
    return this.cache.sharedMemory().waitingDevices;
  }

  /** What to do about a device that waits in shared memory, and is not in the config. */
  waitingAdvice(): string {
    const free = `${COMMAND} shared-memory free ${shellWord(this.cache.sharedMemory().path ?? '')}`;
    return `To keep them, put the device back in the config and reload it. To drop them, stop the daemon and type: ${free}`;
  }

  /** A device whose store or saved pages cannot be opened is made all the same, and refuses its clients. */
  async openAll(): Promise<void> {
    for (const warning of strayCgroups(this.settings.current)) this.logger.warn(warning);
    const openings: Promise<void>[] = [];
    for (const config of this.settings.current.devices) {
      const opening = this.open(config, 'refuse').then((device) => this.advise(device));
      openings.push(opening);
      await Promise.race([opening.catch(() => undefined), sleep(HEAD_START_MS)]);
    }
    await allFinished(openings);
    for (const name of await this.folder.savedDeviceNames()) {
      if (this.settings.device(name)) continue;
      this.logger.warn(`There is no device ${name} now. Its saved pages stay in ${this.folder.savedPagesFile(name)}`);
    }
    for (const name of this.waitingDevices) {
      if (this.settings.device(name)) continue;
      const fact = `There is no device ${name} now. Its pages wait in shared memory, and take up the pool`;
      this.logger.warn(`${fact}. ${this.waitingAdvice()}`);
    }
  }

  /** Opens a device that the config has gained, as a start would. */
  async add(config: DeviceConfig): Promise<void> {
    if (config.backing) checkStoresFit(1);
    this.advise(await this.open(config, 'refuse'));
    this.logger.info(`Added device ${config.name}`);
  }

  async open(config: DeviceConfig, ifUnavailable: DeviceOptions['ifUnavailable']): Promise<Device> {
    const { name, afterCrash } = config;
    const device = await this.cache.createDevice({
      ...deviceSettings(config),
      name,
      afterCrash,
      ifUnavailable,
      sizeBytes: await this.sizes.sizeOf(config),
      stateFile: this.folder.savedPagesFile(name),
      backing: backingOptions(config, this.folder.path),
    });
    await this.sizes.note(config, device.sizeBytes);
    return device;
  }

  /** Saves the pages of every device, or with `staysInMemory` of those that the next process would not find. */
  async close(staysInMemory: boolean): Promise<void> {
    const { path, waitingDevices } = this.cache.sharedMemory();
    if (waitingDevices.length > 0 && !staysInMemory) {
      const names = waitingDevices.join(', ');
      this.logger.warn(`The pages of ${names} cannot be saved unopened. They stay in ${path}, until a reboot`);
    }
    await this.cache.close({ staysInMemory }).catch((cause: unknown) => {
      if (cause instanceof ZswapError && cause.reason === 'left_in_memory') {
        const advice = 'Mend that, then start and stop the daemon before the host reboots';
        throw new Error(`${cause.message}, in ${path}, and the next start has them all. ${advice}`, { cause });
      }
      const names = this.cache.devices().flatMap((device) => (this.hasUnsavedPages(device) ? device.name : []));
      if (names.length === 0) throw cause;
      const loss = `What was only in RAM is lost, on ${names.join(', ')}`;
      throw new UnsavedPages(`THE STATE WAS NOT SAVED: ${messageOf(cause)}. ${loss}`, { cause });
    });
  }

  /** The cache has logged why a device is unavailable. This adds the commands, which it does not know. */
  private advise({ name, problem, hasLostPages, isUnavailable }: Device): void {
    const reset = commandFor(this.folder.path, `reset ${name} --yes`);
    if (hasLostPages) this.logger.error(`${problem}. Stop whatever swapped onto it, then type: ${reset}`);
    if (!isUnavailable) return;
    const retry = commandFor(this.folder.path, `retry ${name}`);
    this.logger.warn(`To open ${name} once that is mended: ${retry}. To erase it: ${reset}`);
  }

  /** A device's file of saved pages exists only while it is up to date. */
  private hasUnsavedPages(device: Device): boolean {
    if (device.lifecycle.isInSharedMemory) return false;
    if (device.hasLostPages || device.isUnavailable || existsSync(this.folder.savedPagesFile(device.name)))
      return false;
    return this.settings.device(device.name)?.backing?.type !== 'image' || device.stats().dirtyPages > 0;
  }
}
