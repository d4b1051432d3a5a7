import { resolve } from 'node:path';
import type { DriverRegistry } from '#zpool/internal';
import { check } from '../values/check.js';
import { keyName, type KeyPath, type Mistake } from '../values/mistake.js';
import { autoOffOrFolder, isMapping } from '../values/value-types.js';
import { COMMON_SETTINGS, variableOf, type Flags } from './common-settings.js';
import { ConfigError } from './config-error.js';
import { DEFAULT_DEVICE, plainCopy, resolveConfig, withHome, type Config } from './config.js';
import { inconsistencies } from './consistency.js';
import { readDocument } from './document.js';
import { loadDrivers } from './plugins.js';
import { withoutUrls } from './redis-backing.js';
import { ConfigFile } from './schema.js';
import { unitlessSizesIn } from './size-warnings.js';

/** While the key on the left is wrong, those on the right cannot be checked. */
const DEPENDENTS: Partial<Record<string, readonly string[]>> = {
  plugins: ['pool.driver', 'pool.driverOptions'],
  'pool.driver': ['pool.driverOptions'],
  'pool.compressor': ['pool.level'],
  'nbd.tls': ['nbd.listen', 'nbd.clients'],
  'nbd.allowInsecure': ['nbd.listen'],
};

export interface LoadedConfig {
  readonly config: Config;
  readonly drivers: DriverRegistry;
}

/** Reads the config file, lays variables and then flags over it, and loads its plugins. Throws every mistake at once. */
export async function loadConfig(flags: Flags, environment: NodeJS.ProcessEnv = process.env): Promise<LoadedConfig> {
  const file = (flags.config as string | undefined) ?? (environment.ZSWAPD_CONFIG || undefined);
  const document = file === undefined ? undefined : await readDocument(file);
  const data = document?.data ?? {};
  if (isMapping(data)) data.devices = [data.devices ?? structuredClone(DEFAULT_DEVICE)].flat();
  const origins = overlay(data, flags, environment);

  const { value, mistakes } = check(ConfigFile, data);
  // The later checks go on without the keys that are wrong, so that one run shows all that can be known.
  const sound = withoutMistaken(value, mistakes);
  for (const device of sound.devices ?? []) device.backing &&= withoutUrls(device.backing);
  const config = resolveConfig(sound, file, environment);
  const { drivers, mistakes: driverMistakes } = await loadDrivers(config);
  const wrongKeys = new Set(mistakes.map(({ path }) => keyName(path)));
  const isConsequence = ({ path }: Mistake): boolean =>
    path.some((_, end) => wrongKeys.has(keyName(path.slice(0, end + 1))));
  mistakes.push(...[...driverMistakes, ...inconsistencies(config)].filter((mistake) => !isConsequence(mistake)));

  const placeOf = (path: KeyPath): string =>
    origins.find(({ key }) => keyName(path).startsWith(key))?.name ?? document?.placeOf(path) ?? 'Defaults';
  const lines = mistakes.map(({ path, message }) => `${placeOf(path)}: ${keyName(path)} ${message}`);
  const all = lines.concat(document?.repeats ?? []);
  if (all.length > 0) throw new ConfigError(all.sort(new Intl.Collator('en', { numeric: true }).compare));
  const unitlessSizes = unitlessSizesIn(data);
  return { config: unitlessSizes.length > 0 ? { ...config, unitlessSizes } : config, drivers };
}

/** Sets the keys that flags and variables give, and returns where each came from. */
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
  const isSharedFolder =
    flag === 'shared-memory' && !['auto', 'off'].includes(String(autoOffOrFolder.parse(value) ?? 'off'));
  if (flag === 'state-dir' || isSharedFolder) return resolve(withHome(value));
  return value.replace(/^unix:(.+)/, (_, path: string) => `unix:${resolve(withHome(path))}`);
}

function setAt(data: unknown, [key, ...rest]: KeyPath, value: unknown): void {
  if (typeof data !== 'object' || data === null) return;
  const container = data as Record<string | number, unknown>;
  if (rest.length === 0) container[key] = value;
  else setAt((container[key] ??= {}), rest, value);
}

function withoutMistaken(checked: ConfigFile, mistakes: readonly Mistake[]): ConfigFile {
  const sound = plainCopy(checked);
  for (const { path } of mistakes.filter(({ path: [top] }) => Object.hasOwn(sound, top))) {
    const isInItem = typeof path[1] === 'number' && path[0] !== 'plugins';
    const wrongPart = path.slice(0, isInItem ? 3 : path[0] === 'plugins' ? 1 : 2);
    // A wrong item is emptied and not removed, since messages name the later items by their index.
    setAt(sound, wrongPart, isInItem && path.length === 2 ? {} : undefined);
    for (const key of DEPENDENTS[keyName(wrongPart)] ?? []) setAt(sound, key.split('.'), undefined);
  }
  return sound;
}
