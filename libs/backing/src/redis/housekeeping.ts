import type { BackingError } from '../store/backing-error.js';
import type { Keyspace } from './keyspace.js';
import { nameOf, type NodeAddress } from './node-url.js';
import { needsCluster, type Router } from './router.js';

const KEYS_PER_SCAN = 256;

/** What to look for in a server's INFO, and what to say of it. */
const CONCERNS: [RegExp, (detail: string) => string][] = [
  // The volatile policies evict only keys that expire, and ours never do.
  [
    /^maxmemory_policy:(allkeys\S*)/m,
    (policy) => `evicts keys (${policy}), which loses pages. Set maxmemory-policy to noeviction.`,
  ],
  [
    /^master_host:(\S+\s+master_port:\d+)/m,
    (master) =>
      `is a replica of ${master.replace(/\s+master_port/, '')}, so it cannot keep pages. Name the master in nodes.`,
  ],
  [
    /^(?:rdb_last_bgsave|aof_last_write)_status:err/m,
    () => 'cannot save to its disk, and may refuse writes until it can.',
  ],
];

export interface Findings {
  readonly warnings: string[];
  /** A replica may lack keys that its master has. */
  readonly hasReplica: boolean;
}

/** Fails unless every master answers and suits the store's options. */
export async function inspectServers(router: Router, isCluster: boolean, timeoutMs: number): Promise<Findings> {
  const masters = await router.reachMasters(timeoutMs);
  const all = await Promise.all(masters.map((node) => inspect(router, node, isCluster, timeoutMs)));
  return { warnings: all.flatMap(({ warnings }) => warnings), hasReplica: all.some(({ hasReplica }) => hasReplica) };
}

async function inspect(router: Router, node: NodeAddress, isCluster: boolean, timeoutMs: number): Promise<Findings> {
  let info: string;
  try {
    info = String(await router.sendTo(node, 'info', [], timeoutMs));
  } catch (error) {
    if ((error as BackingError).code === 'ETIMEDOUT') throw error;
    const warning = `Cannot tell whether the server evicts keys, which would lose pages. ${(error as Error).message}`;
    return { warnings: [warning], hasReplica: false };
  }
  if (!isCluster && /^cluster_enabled:1/m.test(info)) throw needsCluster(node);
  const warnings = CONCERNS.flatMap(([pattern, describe]) => {
    const match = pattern.exec(info);
    return match ? [`Redis at ${nameOf(node)} ${describe(match[1])}`] : [];
  });
  return { warnings, hasReplica: /^role:(?!master)/m.test(info) };
}

/** Fails unless every master would take a write now. It changes nothing. */
export async function probeWrites(
  router: Router,
  keyspace: Keyspace,
  replicas: number | undefined,
  timeoutMs: number,
): Promise<void> {
  await router.reachMasters(timeoutMs);
  const keys = router
    .spreadOverMasters((number) => keyspace.probeKey(number))
    .map((number) => keyspace.probeKey(number));
  // With XX, SET leaves a missing key missing. Yet a server refuses it whenever it would refuse any other write.
  const command = { name: 'set', values: [1, 'xx'], lane: 'write' as const, replicas, isProbe: true };
  await Promise.all(keys.map((key) => router.send({ ...command, key }, timeoutMs)));
}

/** Deletes the keys that start with `prefix`, but for those that `isKept` picks. */
export async function sweepKeys(
  router: Router,
  prefix: string,
  isKept: (key: string) => boolean,
  timeoutMs: number,
): Promise<void> {
  for await (const found of keysUnder(router, prefix, timeoutMs)) {
    const keys = found.filter((key) => !isKept(key));
    await Promise.all(keys.map((key) => router.send({ name: 'unlink', key, lane: 'write' }, timeoutMs)));
  }
}

/** The keys on all masters that start with `prefix`, some at a time. */
export async function* keysUnder(router: Router, prefix: string, timeoutMs: number): AsyncGenerator<string[]> {
  for (const node of await router.reachMasters(timeoutMs)) {
    let cursor = '0';
    do {
      const values = [cursor, 'match', `${prefix}*`, 'count', KEYS_PER_SCAN];
      const [next, found] = await router.sendTo<[Buffer, Buffer[]]>(node, 'scan', values, timeoutMs);
      yield found.map(String);
      cursor = String(next);
    } while (cursor !== '0');
  }
}
