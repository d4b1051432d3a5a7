// ioredis has a cluster client, but it does not tell which socket took a command, which WAIT needs, and it goes on
// retrying a command whose caller has given up. So redirections are followed here, over its plain connections.
import { setTimeout as sleep } from 'node:timers/promises';
import { BackingError } from '../store/backing-error.js';
import {
  CommandError,
  Connection,
  READ_ONLY,
  TRY_AGAIN,
  type Argument,
  type ConnectionSettings,
} from './connection.js';
import { nameOf, type NodeAddress } from './node-url.js';
import { readPasswordFile } from './password-file.js';
import { loadTls, type RedisOptions } from './redis-options.js';
import { redirectionIn, SlotMap, type Redirection } from './slot-map.js';

const RETRY_MS = 100;
const MAX_REDIRECTIONS = 4;
const PASSING_CODES = [TRY_AGAIN, READ_ONLY];
/** Enough to find a key for any master that has more than a few hash slots. */
const MAX_KEYS_TRIED = 1024;
/** A silent socket is dropped after this fraction of a call's timeout, which leaves time to try another master. */
const SILENCES_PER_TIMEOUT = 3;

/** Reads have sockets of their own, so that a page fault never waits behind a large write or a WAIT. */
type Lane = 'read' | 'write';
type Connect = (node: NodeAddress, lane: Lane) => Connection;

export interface KeyCommand {
  readonly name: string;
  readonly key: string;
  readonly values?: Argument[];
  readonly lane: Lane;
  /** How many replicas must have the change. */
  readonly replicas?: number;
  /** Fails at once on a server that takes no writes, rather than waiting for that to pass. */
  readonly isProbe?: boolean;
}

/** Takes each command to the server that holds its key, again and again until it works or its time is up. */
export class Router {
  private readonly connections = new Map<string, Connection>();
  private readonly slotMap: SlotMap | undefined;
  private isClosed = false;

  private constructor(
    private readonly seeds: readonly NodeAddress[],
    isCluster: boolean,
    private readonly settings: ConnectionSettings,
    private readonly hashSlotOf: (key: string) => number,
  ) {
    if (isCluster) this.slotMap = new SlotMap(seeds, (node) => this.connectionTo(node, 'read'));
  }

  static async create(seeds: readonly NodeAddress[], options: RedisOptions, timeoutMs: number): Promise<Router> {
    const { Redis, Command } = await import('ioredis');
    const { username, passwordFile, database, cluster = false } = options;
    const password = passwordFile === undefined ? options.password : await readPasswordFile(passwordFile);
    const silenceMs = Math.ceil(timeoutMs / SILENCES_PER_TIMEOUT);
    const settings = { Client: Redis, username, password, database, tls: await loadTls(options), silenceMs };
    return new Router(seeds, cluster, settings, (key) => new Command('get', [key]).getSlot() as number);
  }

  /** The command must be safe to run twice, since a lost connection leaves open whether it ran. */
  send<Reply>(command: KeyCommand, timeoutMs: number): Promise<Reply> {
    const passingCodes = command.isProbe ? [TRY_AGAIN] : PASSING_CODES;
    return this.retry(timeoutMs, (connect) => this.follow<Reply>(command, connect), passingCodes);
  }

  sendTo<Reply>(node: NodeAddress, name: string, values: Argument[], timeoutMs: number): Promise<Reply> {
    return this.retry(timeoutMs, (connect) => connect(node, 'read').call<Reply>(name, values));
  }

  /** Finds the masters as they are now, and fails unless all of them answer. */
  reachMasters(timeoutMs: number): Promise<NodeAddress[]> {
    return this.retry(timeoutMs, async (connect) => {
      await this.slotMap?.refresh();
      const masters = this.slotMap?.masters ?? [...this.seeds];
      await Promise.all(masters.map((node) => ping(connect(node, 'read'))));
      return masters;
    });
  }

  /** Returns one number for each master as last heard, such that `keyOf(number)` lies on that master. */
  spreadOverMasters(keyOf: (number: number) => string): number[] {
    const { slotMap } = this;
    if (!slotMap) return [0];
    const masterCount = Math.max(1, slotMap.masters.length);
    const numbers = new Map<string, number>();
    for (let number = 0; number < MAX_KEYS_TRIED && numbers.size < masterCount; number++) {
      numbers.set(nameOf(slotMap.ownerOf(this.hashSlotOf(keyOf(number)))), number);
    }
    return [...numbers.values()];
  }

  close(): void {
    this.isClosed = true;
    for (const connection of this.connections.values()) connection.end();
  }

  private async follow<Reply>(command: KeyCommand, connect: Connect): Promise<Reply> {
    const { name, key, values = [], lane, replicas } = command;
    let target: Redirection = { node: this.slotMap?.ownerOf(this.hashSlotOf(key)) ?? this.seeds[0], isAsking: false };
    for (let redirections = 0; ; redirections++) {
      const connection = connect(target.node, lane);
      try {
        const reply = await connection.call<Reply>(name, [key, ...values], target.isAsking);
        if (replicas) await awaitReplicas(connection, replicas);
        return reply;
      } catch (error) {
        const redirection = this.learnFrom(error as CommandError);
        if (!redirection || redirections === MAX_REDIRECTIONS) throw error;
        target = redirection;
      }
    }
  }

  private learnFrom(error: CommandError): Redirection | undefined {
    if (!PASSING_CODES.includes(error.code)) return undefined;
    const redirection = redirectionIn(error);
    if (redirection && !this.slotMap) throw needsCluster(error.node);
    // If the refresh fails, so does the command's next try, which reports the failure.
    if (!redirection?.isAsking) this.slotMap?.refresh().catch(() => undefined);
    return redirection;
  }

  private retry<T>(
    timeoutMs: number,
    attempt: (connect: Connect) => Promise<T>,
    passingCodes = PASSING_CODES,
  ): Promise<T> {
    const used = new Set<Connection>();
    let lastFailure = `Redis at ${this.seeds.map(nameOf).join(', ')}: no answer`;
    let expiry: BackingError | undefined;

    const connect: Connect = (node, lane) => {
      if (expiry) throw expiry;
      const connection = this.connectionTo(node, lane);
      used.add(connection);
      return connection;
    };
    const keepTrying = async (): Promise<T> => {
      for (; ; await sleep(RETRY_MS)) {
        if (expiry) throw expiry;
        try {
          return await attempt(connect);
        } catch (error) {
          if (!passingCodes.includes((error as BackingError).code)) throw error;
          lastFailure = (error as Error).message;
          used.clear();
        }
      }
    };

    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        reject((expiry = new BackingError(`${lastFailure} (gave up after ${timeoutMs} ms)`, 'ETIMEDOUT')));
        // A server that is slow but never silent would otherwise collect abandoned commands without end.
        for (const connection of used) connection.end();
      }, timeoutMs);
      void keepTrying()
        .then(resolve, reject)
        .finally(() => clearTimeout(timer));
    });
  }

  private connectionTo(node: NodeAddress, lane: Lane): Connection {
    if (this.isClosed) throw new CommandError(node, 'the store has been closed', 'EBADF');
    const id = `${lane} ${nameOf(node)}`;
    let connection = this.connections.get(id);
    if (!connection) {
      // An ended connection stays for a moment and fails its callers, so that they do not each dial the server.
      const forget = (): void => void setTimeout(() => this.connections.delete(id), RETRY_MS / 2).unref();
      this.connections.set(id, (connection = new Connection(node, this.settings, forget)));
    }
    return connection;
  }
}

export function needsCluster(node: NodeAddress): CommandError {
  return new CommandError(node, 'it is part of a cluster, so the store needs cluster: true', 'EINVAL');
}

async function ping(connection: Connection): Promise<void> {
  try {
    await connection.call('ping');
  } catch (error) {
    // A server that cannot save refuses PING along with the writes, but it serves reads.
    if ((error as CommandError).code !== READ_ONLY) throw error;
  }
}

async function awaitReplicas(connection: Connection, wanted: number): Promise<void> {
  const count = await connection.countReplicas(wanted);
  if (count < wanted)
    throw new CommandError(connection.node, `only ${count} of ${wanted} replicas took a write`, READ_ONLY);
}
