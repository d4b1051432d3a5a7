import { lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '#system';
import type { Zswap } from '#zswap';

const BLOCK_BYTES = 512;

/** The RAM that a folder's sparse files really take. */
export function folderBytes(folder: string | null): number {
  if (folder === null) return 0;
  try {
    const blocksOf = (name: string): number => lstatSync(join(folder, name), { throwIfNoEntry: false })?.blocks ?? 0;
    return BLOCK_BYTES * readdirSync(folder).reduce((total, name) => total + blocksOf(name), 0);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return 0;
    throw error;
  }
}

/** All the RAM that the daemon holds. The kernel's figure lacks the pages from an earlier process that are still untouched. */
export function residentBytes(cache: Zswap): number {
  const sharedBytes = folderBytes(cache.sharedMemory().path);
  if (sharedBytes === 0) return process.memoryUsage.rss();
  const touchedKib = /^RssShmem:\s*(\d+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? Infinity;
  return process.memoryUsage.rss() + Math.max(0, sharedBytes - 1024 * Number(touchedKib));
}
