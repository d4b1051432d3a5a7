import { createServer, type Server, type Socket } from 'node:net';
import { availableParallelism } from 'node:os';
import { createSecureContext, type TlsOptions } from 'node:tls';
import { Scheduler, type ExportCatalog } from '#block-device';
import { listenOn, messageOf, throttled, type SocketAddress } from '#system';
import { BlockPool } from './block-pool.js';
import { Connection } from './connection.js';
import type { NbdLog, ServerContext } from './context.js';
import { withDefaults, type NbdLimits } from './limits.js';
import { MemoryBudget } from './memory-budget.js';
import { emptyStats, type NbdCommandName, type NbdStats } from './stats.js';

export interface NbdServerOptions {
  readonly limits?: Partial<NbdLimits>;
  /** How long to keep looking for the next request before sleeping. 0 turns it off, and so does a single core. */
  readonly pollMicroseconds?: number;
  readonly log?: NbdLog;
  /** Called for a sample of the requests, with the time from taking one up to having its reply ready. */
  readonly onLatency?: (command: NbdCommandName, seconds: number) => void;
}

/** PEM contents. With `ca`, every client must show a certificate that it has signed. */
export interface NbdTls {
  readonly cert: string | Buffer;
  readonly key: string | Buffer;
  readonly ca?: string | Buffer;
}

export interface NbdListenOptions {
  readonly address: SocketAddress;
  readonly catalog: ExportCatalog;
  /** Makes TLS mandatory on this address. */
  readonly tls?: NbdTls;
  /** The permissions of a Unix socket; 0o600 by default. */
  readonly socketMode?: number;
}

const DEFAULT_POLL_MICROSECONDS = 200;
/** A connection that has been dropped lets go of its device within a few turns, unless a call hangs. */
const RELEASE_MS = 200;

/** Serves block devices over NBD, on any number of addresses. */
export class NbdServer {
  /** Live counters. */
  readonly stats: Readonly<NbdStats>;
  private readonly context: ServerContext;
  /** By the address that `listen` gave. */
  private readonly listeners = new Map<SocketAddress, { readonly listener: Server; tls: TlsOptions | undefined }>();
  private readonly connections = new Set<Connection>();
  private closing: Promise<void> | undefined;
  private onLastReleased: (() => void) | undefined;

  constructor(options: NbdServerOptions = {}) {
    const limits = withDefaults(options.limits);
    const stats = emptyStats();
    // On a single core, polling would only keep the client from sending what is polled for.
    const pollMicroseconds = availableParallelism() > 1 ? (options.pollMicroseconds ?? DEFAULT_POLL_MICROSECONDS) : 0;
    this.stats = stats;
    this.context = {
      limits,
      stats,
      pool: new BlockPool(),
      budget: new MemoryBudget(limits, stats),
      scheduler: new Scheduler(pollMicroseconds / 1000),
      log: throttled(options.log ?? (() => undefined), { linesPerMessage: 10 }),
      onLatency: options.onLatency,
    };
  }

  /** Starts one more listener, and resolves to its address: port 0 has then become a real one. */
  async listen({ address, catalog, tls, socketMode = 0o600 }: NbdListenOptions): Promise<SocketAddress> {
    const listener = createServer({ allowHalfOpen: true, pauseOnConnect: true, noDelay: true });
    const entry = { listener, tls: tls && checkedTls(tls) };
    listener.on('connection', (socket) => this.accept(socket, catalog, entry.tls));
    try {
      this.expectOpen();
      const bound = await listenOn(listener, address, socketMode);
      this.expectOpen();
      listener.on('error', (error) =>
        this.context.log('error', 'Cannot accept an NBD client', { error: error.message }),
      );
      this.listeners.set(bound, entry);
      return bound;
    } catch (error) {
      listener.close();
      throw error;
    }
  }

  /** Takes the very object that `listen` gave. The connections that came through that listener go on. */
  stopListening(bound: SocketAddress): void {
    this.listeners.get(bound)?.listener.close();
    this.listeners.delete(bound);
  }

  /** For the next connections to every listener that has TLS. If this throws, they keep what they had. */
  renewTls(tls: NbdTls): void {
    const renewed = checkedTls(tls);
    for (const entry of this.listeners.values()) entry.tls &&= renewed;
  }

  /**
   * Answers the requests that have begun, and closes every connection. After that no call to a device is to come, though
   * one that has outlasted `shutdownTimeoutMs` may still be pending.
   */
  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    for (const { listener } of this.listeners.values()) listener.close();
    for (const connection of this.connections) connection.shutDown();
    await this.untilReleased(this.context.limits.shutdownTimeoutMs);
    for (const connection of this.connections) connection.drop('it did not finish in time for the shutdown');
    await this.untilReleased(RELEASE_MS);
  }

  private async untilReleased(timeoutMs: number): Promise<void> {
    if (this.connections.size === 0) return;
    let deadline: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => (deadline = setTimeout((this.onLastReleased = resolve), timeoutMs)));
    clearTimeout(deadline);
  }

  private expectOpen(): void {
    if (this.closing) throw new Error('The NBD server has been closed');
  }

  /** A connection lasts until its calls to the device end. On a hung store, those of clients that have left add up. */
  private hasRoom(): boolean {
    const most = this.context.limits.connections;
    if (this.connections.size < most) return true;
    for (const connection of this.connections) connection.dropIfAbandoned();
    return [...this.connections].filter(({ link }) => !link.isClosed).length < most;
  }

  private accept(socket: Socket, catalog: ExportCatalog, tls: TlsOptions | undefined): void {
    const { stats, limits, log } = this.context;
    if (this.closing || !this.hasRoom()) {
      stats.connectionsRefused++;
      socket.destroy();
      return log('warn', 'Refused an NBD client: too many connections', { limit: limits.connections });
    }
    const connection = new Connection(socket, this.context, catalog, tls, () => {
      this.connections.delete(connection);
      if (--stats.connectionsOpen === 0) this.onLastReleased?.();
    });
    this.connections.add(connection);
    stats.connectionsAccepted++;
    stats.connectionsOpen++;
  }
}

/** Finds a bad certificate or key now, rather than when the first client comes. */
function checkedTls({ cert, key, ca }: NbdTls): TlsOptions {
  const options: TlsOptions = { cert, key, ca, minVersion: 'TLSv1.2' };
  try {
    // Node.js passes over an empty value, and for `ca` would then trust every public authority.
    for (const [name, pem] of Object.entries(ca === undefined ? { cert, key } : { cert, key, ca })) {
      if (!String(pem).includes('-----BEGIN ')) throw new Error(`${name} is not in PEM format`);
    }
    createSecureContext(options);
  } catch (error) {
    throw new Error(`Cannot use the NBD server's TLS settings: ${messageOf(error)}`, { cause: error });
  }
  return options;
}
