import { readFile } from 'node:fs/promises';
import { createSecureContext, type ConnectionOptions } from 'node:tls';
import { MAX_SOCKET_PATH_BYTES, messageOf } from '#system';
import { BackingError } from '../store/backing-error.js';
import { nameOf, parseNodeUrl, type NodeUrl } from './node-url.js';

export interface RedisTlsOptions {
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  readonly servername?: string;
}

export interface RedisOptions {
  readonly type: 'redis';
  /** The server, or any nodes of the cluster: each `HOST:PORT`, `unix:PATH`, or a `redis://` or `rediss://` URL. */
  readonly nodes: readonly string[];
  readonly cluster?: boolean;
  readonly username?: string;
  readonly password?: string;
  /** A file that holds the password. It is read whenever the store is opened. */
  readonly passwordFile?: string;
  readonly database?: number;
  readonly tls?: boolean | RedisTlsOptions;
  readonly namespace?: string;
  /** How many replicas must have a write before it counts. */
  readonly waitReplicas?: number;
  readonly timeoutMs?: number;
}

/** The same options with no URL among the nodes: what the URLs say is in the other keys. Throws if the two disagree. */
export function plainOptions(options: RedisOptions): RedisOptions {
  const { nodes, cluster } = options;
  if (nodes.length === 0) throw new RangeError('A Redis store needs at least one node');
  if (nodes.length > 1 && !cluster) throw new RangeError('A Redis store with several nodes needs cluster: true');
  const urls = nodes.map((node, position) => urlOf(node, position, options));
  const agreed = <Key extends 'username' | 'password' | 'database'>(key: Key): RedisOptions[Key] => {
    const values = new Set([options[key], ...urls.map((url) => url[key])].filter((value) => value !== undefined));
    if (values.size > 1)
      throw new RangeError(`A Redis store is given more than one ${key}, in its URLs or beside them`);
    return [...values][0] as RedisOptions[Key];
  };
  const hasTls = urls.some((url) => url.hasTls);
  if (hasTls && options.tls === false) throw new RangeError('A rediss:// URL asks for TLS, but tls is false');
  const plain = {
    ...options,
    nodes: urls.map(({ address }, position) =>
      'path' in address || nodes[position].includes('://') ? nameOf(address) : nodes[position],
    ),
    username: agreed('username'),
    password: agreed('password'),
    database: agreed('database'),
    tls: options.tls ?? (hasTls || undefined),
  };
  checkCombination(plain, urls);
  return plain;
}

function urlOf(node: string, position: number, { password, passwordFile }: RedisOptions): NodeUrl {
  try {
    const { loneCredential, ...url } = parseNodeUrl(node);
    if (loneCredential === undefined) return url;
    const hasPassword = (url.password ?? password ?? passwordFile) !== undefined;
    return { ...url, [hasPassword ? 'username' : 'password']: loneCredential };
  } catch (cause) {
    throw new RangeError(`Redis node ${position + 1} ${messageOf(cause)}`, { cause });
  }
}

function checkCombination({ cluster, database = 0, password, passwordFile, tls }: RedisOptions, urls: NodeUrl[]): void {
  const [socket] = urls.flatMap(({ address }) => ('path' in address ? address.path : []));
  const rules: [isBroken: unknown, rule: string][] = [
    [password !== undefined && passwordFile !== undefined, 'takes a password or a passwordFile, not both'],
    [!Number.isInteger(database) || database < 0, 'takes a whole number as its database'],
    [cluster && database !== 0, 'on a cluster has only database 0'],
    [cluster && socket, 'cannot reach a cluster by a Unix socket'],
    [tls && socket, 'has no TLS on a Unix socket'],
    [
      socket && Buffer.byteLength(socket) > MAX_SOCKET_PATH_BYTES,
      `takes a socket's path of at most ${MAX_SOCKET_PATH_BYTES} bytes`,
    ],
  ];
  const broken = rules.find(([isBroken]) => isBroken);
  if (broken) throw new RangeError(`A Redis store ${broken[1]}`);
}

export async function loadTls({ tls }: RedisOptions): Promise<ConnectionOptions | undefined> {
  if (!tls) return undefined;
  const { caFile, certFile, keyFile, servername }: RedisTlsOptions = tls === true ? {} : tls;
  try {
    const [ca, cert, key] = await Promise.all(
      [caFile, certFile, keyFile].map(async (path) => (path === undefined ? undefined : readFile(path))),
    );
    return { secureContext: createSecureContext({ ca, cert, key }), servername };
  } catch (error) {
    throw new BackingError(`Cannot load the TLS files for Redis: ${(error as Error).message}`, 'EINVAL');
  }
}
