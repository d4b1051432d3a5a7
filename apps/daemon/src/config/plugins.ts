import { existsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { resolve as resolvePackage } from 'import-meta-resolve';
import { builtInDrivers } from '#drivers';
import { messageOf } from '#system';
import { PageAllocator } from '#zpool';
import { DriverRegistry, probeDriver } from '#zpool/internal';
import type { Mistake } from '../values/mistake.js';
import { choice, hinted } from '../values/value-types.js';
import type { Config } from './config.js';

export const DEFAULT_DRIVER = 'zsmalloc';

/** The built-in drivers and the plugins. Each plugin stores and reads a few objects before it is trusted with pages. */
export async function loadDrivers(config: Config): Promise<{ drivers: DriverRegistry; mistakes: Mistake[] }> {
  const { plugins, folder, pool } = config;
  const type = pool.driver ?? DEFAULT_DRIVER;
  const drivers = new DriverRegistry(builtInDrivers);
  const mistakes: Mistake[] = [];
  for (const [index, name] of plugins.entries()) {
    try {
      const module = (await import(locate(name, folder))) as { default?: unknown };
      if (module.default === undefined) throw new Error('it has no default export');
      const driver = drivers.register(module.default);
      probeDriver(driver, driver === drivers.find(type) ? pool.driverOptions : undefined);
    } catch (error) {
      mistakes.push({
        path: ['plugins', index],
        message: `(${name}) cannot be used: ${messageOf(error).split('\n')[0]}`,
      });
    }
  }
  // The pool's driver may be the very plugin that failed.
  const canJudge = mistakes.length === 0 || builtInDrivers.some((driver) => driver.type === type);
  return {
    drivers,
    mistakes: canJudge ? [...mistakes, ...driverMistakes(drivers, type, pool.driverOptions)] : mistakes,
  };
}

export function unknownDriver(drivers: DriverRegistry, type: string): string {
  const hint = (word: string): string =>
    ['zbud', 'z3fold'].includes(word) ? `; ${word} is the kernel's, and here zsmalloc takes its place` : '';
  return hinted(choice(drivers.list().map((driver) => driver.type)), hint).explain(type);
}

function driverMistakes(drivers: DriverRegistry, type: string, options?: Record<string, unknown>): Mistake[] {
  const driver = drivers.find(type);
  if (!driver) return [{ path: ['pool', 'driver'], message: unknownDriver(drivers, type) }];
  try {
    if (options) driver.destroy(driver.create('check', new PageAllocator(), options));
    return [];
  } catch (error) {
    return [{ path: ['pool', 'driverOptions'], message: `are refused: ${messageOf(error)}` }];
  }
}

/** A file beside the config; or a package, installed beside the config or else beside zswapd. */
function locate(name: string, folder: string): string {
  const path = resolve(folder, name);
  const isPath = /^[./]/.test(name);
  if (isPath && !existsSync(path)) throw new Error(`there is no file ${path}`);
  if (isPath || (/\.[cm]?js$/.test(name) && existsSync(path))) return pathToFileURL(path).href;
  try {
    return resolvePackage(name, pathToFileURL(join(folder, 'config')).href);
  } catch {
    return name;
  }
}
