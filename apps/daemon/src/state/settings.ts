import { randomUUID } from 'node:crypto';
import { ZswapError } from '#zswap';
import { messageOf, Mutex } from '#zswap/internal';
import type { LoadedConfig } from '../config/load-config.js';
import type { Logger } from '../logger.js';
import { Overrides, type Adjustable, type Override } from './overrides.js';
import { readSettings, writeSettings } from './settings-file.js';

function nameOf({ subject, id, key }: Override): string {
  return [subject, id, key].filter(Boolean).join(' ');
}

/** The pool, cgroups and devices as they are meant to be: the config, and what was changed over REST since. */
export class Settings {
  current: Adjustable;

  private readonly mutex = new Mutex();
  private isSaved = true;

  private constructor(
    private readonly path: string,
    readonly instanceId: string,
    private overrides: Overrides,
    private readonly logger: Logger,
  ) {
    this.current = overrides.effective();
  }

  static async load(path: string, { config, drivers }: LoadedConfig, logger: Logger): Promise<Settings> {
    const saved = await readSettings(path);
    const previous = new Overrides(config, saved?.overrides ?? []);
    let overrides = previous.rebased(config);
    const { driver } = overrides.effective().pool;
    if (driver !== undefined && !drivers.find(driver))
      overrides = overrides.withoutKeys('pool', ['driver', 'driverOptions']);
    const settings = new Settings(path, saved?.instanceId ?? randomUUID(), previous, logger);
    if (!saved || overrides.list.length < previous.list.length) await settings.keep(settings.reporting(overrides));
    if (overrides.list.length > 0) {
      logger.info(`Set over REST, and in force until the config changes there: ${summary(overrides.list)}`);
    }
    return settings;
  }

  /** Runs one change at a time. `apply` puts it into effect, or throws and changes nothing; what it returns is kept. */
  change(apply: (overrides: Overrides) => Overrides | Promise<Overrides>): Promise<void> {
    return this.mutex.run(async () => this.keep(await apply(this.overrides)));
  }

  /** Like `change`, for a config that was read again. */
  rebase(base: Adjustable, apply: (before: Adjustable, after: Adjustable) => void): Promise<void> {
    return this.change((overrides) => {
      const rebased = overrides.rebased(base);
      apply(this.current, rebased.effective());
      return this.reporting(rebased);
    });
  }

  /** Waits for the changes under way, and tries again if the last one could not be saved. */
  close(): Promise<void> {
    return this.mutex.run(() => (this.isSaved ? undefined : this.keep(this.overrides)));
  }

  private reporting(rebased: Overrides): Overrides {
    const holding = new Set(rebased.list);
    const overruled = this.overrides.list.filter((override) => !holding.has(override));
    if (overruled.length > 0)
      this.logger.info(`The config now overrules what was set over REST: ${summary(overruled)}`);
    return rebased;
  }

  private async keep(overrides: Overrides): Promise<void> {
    this.overrides = overrides;
    this.current = overrides.effective();
    try {
      this.isSaved = false;
      await writeSettings(this.path, { instanceId: this.instanceId, overrides: overrides.list });
      this.isSaved = true;
    } catch (error) {
      const message = `The settings are in force, but a restart will forget them: cannot save ${this.path}: ${messageOf(error)}`;
      throw new ZswapError('save_failed', message, { cause: error });
    }
  }
}

function summary(overrides: readonly Override[]): string {
  const names = overrides.slice(0, 20).map(nameOf).join(', ');
  return overrides.length > 20 ? `${names} and ${overrides.length - 20} more` : names;
}
