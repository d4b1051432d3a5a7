import { randomUUID } from 'node:crypto';
import { messageOf, Mutex } from '#system';
import type { DriverRegistry } from '#zpool/internal';
import { ZswapError } from '#zswap';
import { filesOf, type Config } from '../config/config.js';
import type { CgroupConfig, DeviceConfig } from '../config/schema.js';
import type { Logger } from '../log/logger.js';
import { Overrides, type Adjustable, type Override } from './overrides.js';
import { readSettings, writeSettings } from './settings-file.js';
import type { StateFolder } from './state-folder.js';

type SaveAhead = (overrides: Overrides) => Promise<void>;

function nameOf({ subject, id, key }: Override): string {
  return [subject, id, key].filter(Boolean).join(' ');
}

/** The pool, cgroups and devices as they are meant to be: the config, and what was changed over REST since. */
export class Settings {
  current!: Adjustable;

  private readonly started: Config;
  private readonly mutex = new Mutex();
  private overrides!: Overrides;
  private devices = new Map<string, DeviceConfig>();
  private cgroups = new Map<string, CgroupConfig>();

  /**
   * @param config as last read, with the devices that have come into force
   * @param savedList the overrides that the file has
   */
  private constructor(
    public config: Config,
    private readonly path: string,
    readonly instanceId: string,
    private savedList: readonly Override[],
    private readonly logger: Logger,
  ) {
    this.started = config;
  }

  static async load(folder: StateFolder, config: Config, drivers: DriverRegistry, logger: Logger): Promise<Settings> {
    const path = folder.file('settings');
    let saved = await readSettings(path);
    if (!saved) await writeSettings(path, (saved = { instanceId: randomUUID(), overrides: [] }));
    const settings = new Settings(config, path, saved.instanceId, saved.overrides, logger);
    settings.overrides = new Overrides(config, saved.overrides);
    let overrides = settings.overrides.rebased(config);
    const { driver } = overrides.effective().pool;
    if (driver !== undefined && !drivers.find(driver))
      overrides = overrides.withoutKeys('pool', ['driver', 'driverOptions']);
    await settings.adopt(overrides);
    if (overrides.list.length > 0) {
      logger.info(`Set over REST, and in force until the config changes there: ${summary(overrides.list)}`);
    }
    return settings;
  }

  /** The files that the config names, or named at the start. Nothing that is made over REST may take their place. */
  get configFiles(): string[] {
    return [...filesOf(this.started), ...filesOf(this.config)];
  }

  device(name: string): DeviceConfig | undefined {
    return this.devices.get(name);
  }

  cgroup(path: string): CgroupConfig | undefined {
    return this.cgroups.get(path);
  }

  /**
   * Runs one change at a time. `apply` makes the change and returns the overrides to save, or throws and makes none.
   * With `saveAhead` it can save them first, where a kill in between would do harm.
   */
  change(apply: (overrides: Overrides, saveAhead: SaveAhead) => Overrides | Promise<Overrides>): Promise<void> {
    return this.mutex.run(async () => {
      let changed: Overrides;
      try {
        changed = await apply(this.overrides, (ahead) => this.saveAhead(ahead));
      } catch (error) {
        await this.save().catch((failure: unknown) => this.logger.error(messageOf(failure)));
        throw error;
      }
      await this.keep(changed);
    });
  }

  /**
   * Like `change`, for a config that was read again. `apply` can ask what a config would come to with the overrides, and
   * returns the one that it has put in force. This throws only if `apply` does.
   */
  rebase(apply: (effectiveWith: (config: Config) => Adjustable) => Promise<Config>): Promise<void> {
    return this.mutex.run(async () => {
      this.config = await apply((config) => this.overrides.rebased(config).effective());
      await this.adopt(this.overrides.rebased(this.config));
    });
  }

  /** Waits for the changes under way, and tries again if the last one could not be saved. */
  close(): Promise<void> {
    return this.mutex.run(() => this.save());
  }

  /** A failure to save is only logged: a full disk must not keep clients from their saved pages. */
  private async adopt(rebased: Overrides): Promise<void> {
    const holding = new Set(rebased.list);
    const overruled = this.overrides.list.filter((override) => !holding.has(override));
    if (overruled.length > 0)
      this.logger.info(`The config now overrules what was set over REST: ${summary(overruled)}`);
    await this.keep(rebased).catch((error: unknown) => this.logger.error(messageOf(error)));
  }

  private async keep(overrides: Overrides): Promise<void> {
    this.overrides = overrides;
    this.current = overrides.effective();
    this.devices = new Map(this.current.devices.map((device) => [device.name, device]));
    this.cgroups = new Map(this.current.cgroups.map((cgroup) => [cgroup.path, cgroup]));
    await this.save().catch((cause: unknown) => {
      const message = `The change is in force, but a restart would forget it. ${messageOf(cause)}`;
      throw new ZswapError('save_failed', message, { cause });
    });
  }

  private async saveAhead(overrides: Overrides): Promise<void> {
    await this.save(overrides).catch((cause: unknown) => {
      throw new ZswapError('save_failed', `Nothing was changed. ${messageOf(cause)}`, { cause });
    });
  }

  private async save({ list } = this.overrides): Promise<void> {
    if (list.length === this.savedList.length && list.every((override, index) => override === this.savedList[index]))
      return;
    await writeSettings(this.path, { instanceId: this.instanceId, overrides: list });
    this.savedList = list;
  }
}

function summary(overrides: readonly Override[]): string {
  const names = overrides.slice(0, 20).map(nameOf).join(', ');
  return overrides.length > 20 ? `${names} and ${overrides.length - 20} more` : names;
}
