import { readFile } from 'node:fs/promises';
import { createSecureContext, type ConnectionOptions } from 'node:tls';
import { BackingError } from '../store/backing-error.js';

const DEFAULT_PORT = 6379;

export interface RedisTlsOptions {
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
  readonly servername?: string;
}

export interface RedisOptions {
  readonly type: 'redis';
  /** `HOST:PORT` of the server, or of any nodes of the cluster. */
  readonly nodes: readonly string[];
  readonly cluster?: boolean;
  readonly username?: string;
  readonly password?: string;
  readonly tls?: boolean | RedisTlsOptions;
  readonly namespace?: string;
  /** How many replicas must have a write before it counts. */
  readonly waitReplicas?: number;
  readonly timeoutMs?: number;
}

export interface NodeAddress {
  readonly host: string;
  readonly port: number;
}

export function nameOf({ host, port }: NodeAddress): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

export function parseNodes({ nodes, cluster }: RedisOptions): NodeAddress[] {
  if (nodes.length === 0) throw new RangeError('A Redis store needs at least one node');
  if (nodes.length > 1 && !cluster) throw new RangeError('A Redis store with several nodes needs cluster: true');
  return nodes.map((node, position) => {
    const [, name, ipv6, digits] = /^(?:([\w.-]+)|\[([\w:.%]+)\])(?::(\d+))?$/.exec(node) ?? [];
    const host = name ?? ipv6;
    const port = Number(digits ?? DEFAULT_PORT);
    // The text is not quoted, since it may be a URL with a password in it.
    if (!host || port < 1 || port > 65535) throw new RangeError(`Redis node ${position + 1} is not written HOST:PORT`);
    return { host, port };
  });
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
