import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { ZswapError } from '#zswap';
import { succeeds } from '../host/system-calls.js';

/** Follows the links in as much of the path as exists. */
export function realPathOf(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  const realPath = join(realPathOf(dirname(path)), basename(path));
  // `existsSync` follows links, so whatever `lstatSync` still finds is a link without a target.
  if (succeeds(() => lstatSync(realPath))) throw new ZswapError('invalid_argument', `${path} is a link to nowhere`);
  return realPath;
}

export function realPathIfAny(path: string): string | undefined {
  try {
    return realPathOf(path);
  } catch {
    return undefined;
  }
}
