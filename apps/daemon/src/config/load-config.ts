import { resolve } from 'node:path';
import type { DriverRegistry } from '#zpool';
import { check, keyName, type KeyPath, type Mistake } from './check.js';
import { COMMON_SETTINGS, variableOf, type Flags } from './common-settings.js';
import { ConfigError } from './config-error.js';
import { DEFAULT_DEVICE, resolveConfig, type Config } from './config.js';
import { inconsistencies } from './consistency.js';
import { readDocument } from './document.js';
import { isMapping } from './fields.js';
import { loadDrivers } from './plugins.js';
import { ConfigFile } from './schema.js';

export interface LoadedConfig {
  readonly config: Config;
  readonly drivers: DriverRegistry;
}

/** Reads the config file, lays variables and then flags over it, and loads its plugins. Throws every mistake at once. */
export async function loadConfig(flags: Flags, environment: NodeJS.ProcessEnv = process.env): Promise<LoadedConfig> {
  const file = (flags.config as string | undefined) ?? (environment.ZSWAPD_CONFIG || undefined);
  const document = file === undefined ? undefined : await readDocument(file);
  const data = document?.data ?? {};
  if (isMapping(data)) data.devices ??= [structuredClone(DEFAULT_DEVICE)];
  const origins = overlay(data, flags, environment);

  const { value, mistakes } = check(ConfigFile, data);
  // The later checks go on without the keys that are wrong, so that one run shows all that can be known.
  const config = resolveConfig(withoutMistaken(value, mistakes), file, environment);
  const { drivers, mistakes: driverMistakes } = await loadDrivers(config);
  mistakes.push(...driverMistakes, ...inconsistencies(config));
  if (mistakes.length === 0) return { config, drivers };

  const placeOf = (path: KeyPath): string =>
    origins.find(({ key }) => keyName(path).startsWith(key))?.name ?? document?.placeOf(path) ?? 'Defaults';
  throw new ConfigError(mistakes.map(({ path, message }) => `${placeOf(path)}: ${keyName(path)} ${message}`));
}

/** Returns which flag or variable gave which key. */
function overlay(data: unknown, flags: Flags, environment: NodeJS.ProcessEnv): { key: string; name: string }[] {
  return COMMON_SETTINGS.flatMap(({ flag, path }) => {
    const value = flags[flag] ?? (environment[variableOf(flag)] || undefined);
    if (value === undefined) return [];
    setAt(data, path, fromWorkingFolder(flag, value));
    return { key: keyName(path), name: flags[flag] === undefined ? variableOf(flag) : `--${flag}` };
  });
}

/** A path on the command line starts where the user stands, not at the config file. */
function fromWorkingFolder(flag: string, value: string | boolean): string | boolean {
  if (typeof value !== 'string') return value;
  if (flag === 'state-dir') return resolve(value);
  return value.replace(/^unix:(.+)/, (_, path: string) => `unix:${resolve(path)}`);
}

function setAt(data: unknown, [key, ...rest]: KeyPath, value: unknown): void {
  if (typeof data !== 'object' || data === null) return;
  const container = data as Record<string | number, unknown>;
  if (rest.length === 0) container[key] = value;
  else setAt((container[key] ??= {}), rest, value);
}

/** A wrong key of the pool is left out alone; elsewhere keys depend on each other, so the whole section is. */
function withoutMistaken(checked: ConfigFile, mistakes: readonly Mistake[]): ConfigFile {
  const sound = { ...checked, pool: { ...(isMapping(checked.pool) && checked.pool) } };
  for (const { path } of mistakes) {
    const isPoolKey = path[0] === 'pool' && path.length > 1;
    setAt(sound, path.slice(0, isPoolKey ? 2 : 1), undefined);
    if (isPoolKey && path[1] === 'compressor') sound.pool.level = undefined;
  }
  return sound;
}
