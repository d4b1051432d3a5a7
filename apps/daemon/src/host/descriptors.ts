// Every backing store and every connection takes descriptors. If they took the last, a device could neither note in
// the state folder that it has changed, nor be saved.
import { readdirSync } from 'node:fs';
import { resourceLimit } from '#system';
import { ZswapError } from '#zswap';

/** A file and its lock. */
const PER_STORE = 2;
/** For the state folder and for worker threads. */
const RESERVED = 48;

/** How many descriptors are left for connections once this many more stores are open. */
export function spareDescriptors(storeCount: number): number {
  const limit = resourceLimit('open files');
  return limit === Infinity ? limit : limit - readdirSync('/proc/self/fd').length - PER_STORE * storeCount - RESERVED;
}

export function checkStoresFit(storeCount: number): void {
  const missingCount = -spareDescriptors(storeCount);
  if (missingCount <= 0) return;
  const advice = `raise the limit of ${resourceLimit('open files')} (ulimit -n) by more than ${missingCount}`;
  throw new ZswapError('limit_exceeded', `The backing stores would need too many open files; ${advice}`);
}
