import { existsSync, lstatSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '#system';
import type { Zswap } from '#zswap';

const BLOCK_BYTES = 512;
const STATUS_FILE = '/proc/self/status';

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

/**
 * All the RAM that the daemon holds. The kernel's figure for shared memory is no use here: it lacks the pages from an
 * earlier process that are still untouched, and has every page of a guest's RAM that a request has touched.
 */
export function residentBytes(cache: Zswap): number {
  const { path } = cache.sharedMemory();
  // If somebody has deleted the files, the pool is still there.
  const sharedBytes = path === null ? 0 : folderBytes(path) || cache.stats().poolBytes;
  const touchedBytes = touchedSharedBytes();
  return process.memoryUsage.rss() + (touchedBytes === undefined ? 0 : sharedBytes - touchedBytes);
}

function touchedSharedBytes(): number | undefined {
  const status = existsSync(STATUS_FILE) ? readFileSync(STATUS_FILE, 'latin1') : '';
  const kib = /^RssShmem:\s*(\d+)/m.exec(status)?.[1];
  return kib === undefined ? undefined : 1024 * Number(kib);
}
