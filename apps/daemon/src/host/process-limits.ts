// What the limits on the process mean for the pool.
import { readFileSync } from 'node:fs';
import { resourceLimit, usableMemoryBytes } from '#system';
import { ZswapError } from '#zswap';
import { formatSize } from '../text/format-size.js';

/**
 * Past these limits an allocation fails. If it is one of V8's own, the process ends without saving.
 * The spare bytes are for worker threads and for requests under way.
 */
const HARD_LIMITS = [
  { resource: 'address space', inUse: 'VmSize', option: 'ulimit -v', spareBytes: 2 ** 30 },
  { resource: 'data size', inUse: 'VmData', option: 'ulimit -d', spareBytes: 384 * 2 ** 20 },
] as const;

/** The pool's limit does not count the metadata, which is this much of it at a ratio of ten. */
const METADATA_SHARE = 0.125;

/** @param heldBytes what the pool has now, and so is already among the memory in use */
export function checkPoolFits(maxBytes: number, heldBytes = 0): void {
  for (const { resource, inUse, option, spareBytes } of HARD_LIMITS) {
    const limitBytes = resourceLimit(resource);
    if (limitBytes === Infinity) continue;
    const usedKib = new RegExp(`^${inUse}:\\s*(\\d+)`, 'm').exec(readFileSync('/proc/self/status', 'latin1'))?.[1];
    const neededBytes = 1024 * Number(usedKib) + spareBytes + maxBytes * (1 + METADATA_SHARE) - heldBytes;
    if (neededBytes <= limitBytes) continue;
    const [pool, needed, limit] = [maxBytes, neededBytes, limitBytes].map(formatSize);
    const problem = `With a pool of ${pool} the daemon needs ${needed} of ${resource}, and its limit is ${limit}`;
    throw new ZswapError('limit_exceeded', `${problem}; raise that (${option}), or lower pool.maxSize`);
  }
}

export function limitWarnings(maxPoolBytes: number): string[] {
  const [pool, usableBytes, fileBytes] = [formatSize(maxPoolBytes), usableMemoryBytes(), resourceLimit('file size')];
  const warnings: string[] = [];
  if (maxPoolBytes + process.memoryUsage.rss() > usableBytes) {
    const problem = `A pool of ${pool} and Node.js do not fit the ${formatSize(usableBytes)} that the daemon may use`;
    warnings.push(`${problem}. Memory will run short before the pool is full; lower pool.maxSize`);
  }
  if (fileBytes < maxPoolBytes)
    warnings.push(`Files are limited to ${formatSize(fileBytes)} (ulimit -f), so a pool of ${pool} may not be saved`);
  if (resourceLimit('cpu time') < Infinity)
    warnings.push('CPU time is limited (ulimit -t). The daemon stops at the soft limit, and is killed at the hard one');
  return warnings;
}
