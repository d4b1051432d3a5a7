import type { BackingError } from '../store/backing-error.js';
import { nameOf, type NodeAddress } from './redis-options.js';
import { needsCluster, type Router } from './router.js';

const KEYS_PER_SCAN = 256;

/** Fails unless every master answers and suits the store's options, and returns warnings about their settings. */
export async function inspectServers(router: Router, isCluster: boolean, timeoutMs: number): Promise<string[]> {
  const masters = await router.reachMasters(timeoutMs);
  const warnings = await Promise.all(masters.map((node) => inspect(router, node, isCluster, timeoutMs)));
  return warnings.flat();
}

async function inspect(router: Router, node: NodeAddress, isCluster: boolean, timeoutMs: number): Promise<string[]> {
  let info: string;
  try {
    info = String(await router.sendTo(node, 'info', [], timeoutMs));
  } catch (error) {
    if ((error as BackingError).code === 'ETIMEDOUT') throw error;
    return [`Cannot tell whether the server evicts keys, which would lose pages. ${(error as Error).message}`];
  }
  if (!isCluster && /^cluster_enabled:1/m.test(info)) throw needsCluster(node);
  // The volatile policies evict only keys that expire, and ours never do.
  const policy = /^maxmemory_policy:(allkeys\S*)/m.exec(info)?.[1];
  if (!policy) return [];
  return [`Redis at ${nameOf(node)} evicts keys (${policy}), which loses pages. Set maxmemory-policy to noeviction.`];
}

/** Deletes the keys that start with `prefix`, but for those that `isKept` picks. */
export async function sweepKeys(
  router: Router,
  prefix: string,
  isKept: (key: string) => boolean,
  timeoutMs: number,
): Promise<void> {
  for (const node of await router.reachMasters(timeoutMs)) {
    let cursor = '0';
    do {
      const values = [cursor, 'match', `${prefix}*`, 'count', KEYS_PER_SCAN];
      const [next, found] = await router.sendTo<[Buffer, Buffer[]]>(node, 'scan', values, timeoutMs);
      const keys = found.map(String).filter((key) => !isKept(key));
      await Promise.all(keys.map((key) => router.send({ name: 'unlink', key, lane: 'write' }, timeoutMs)));
      cursor = String(next);
    } while (cursor !== '0');
  }
}
