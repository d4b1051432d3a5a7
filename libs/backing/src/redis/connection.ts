import { isIP } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import type { Redis } from 'ioredis';
import { sharedRuns } from '#system';
import { BackingError } from '../store/backing-error.js';
import { nameOf, type NodeAddress } from './node-url.js';

/** Replies that say "not now" or "not here". */
const PASSING_REPLY =
  /^(MOVED|ASK|TRYAGAIN|CLUSTERDOWN|LOADING|MASTERDOWN|BUSY|UNBLOCKED) |^ERR (max number|WAIT cannot be used)/;
/** Replies of a server that serves reads but no writes: a replica, a master short of replicas, one that cannot save. */
const READ_ONLY_REPLY = /^(READONLY|NOREPLICAS|MISCONF) /;
const DENIAL_REPLY = /^(NOAUTH|WRONGPASS|NOPERM|DENIED) |^ERR (invalid password|AUTH)/;
const TLS_ERROR_CODE = /CERT|TLS|SSL|SIGNATURE/;

/** The code of a failure that may pass, such as a lost connection. */
export const TRY_AGAIN = 'EAGAIN';
/** The code of a write that a server refuses for now, though it is there. This may pass too. */
export const READ_ONLY = 'EROFS';

export type Argument = string | number | Buffer;

export interface ConnectionSettings {
  readonly Client: typeof Redis;
  readonly username?: string;
  readonly password?: string;
  readonly database?: number;
  readonly tls?: ConnectionOptions;
  /** A server that owes an answer and says nothing for this long is taken for dead. */
  readonly silenceMs: number;
}

/** A command's failure. It keeps nothing of ioredis's error, which carries the arguments: passwords and pages. */
export class CommandError extends BackingError {
  constructor(
    readonly node: NodeAddress,
    readonly reason: string,
    code: string,
  ) {
    super(`Redis at ${nameOf(node)}: ${reason}`, code);
  }
}

/**
 * One pipelined socket to one server. It never reconnects and never holds commands back for later, so nothing piles up
 * behind a dead server, and WAIT always follows the writes that it is about on the same socket.
 */
export class Connection {
  private readonly client: Redis;
  private readonly ready: Promise<void>;
  private isEnded = false;
  private hasAnswered = false;
  private socketError: Error | undefined;
  private sharedWait: (() => Promise<number>) | undefined;

  constructor(
    readonly node: NodeAddress,
    private readonly settings: ConnectionSettings,
    onEnd: () => void,
  ) {
    const { Client, username, password, database, tls, silenceMs } = settings;
    const hostName = 'host' in node && !isIP(node.host) ? node.host : undefined;
    this.client = new Client({
      ...node,
      username,
      password,
      tls: tls && { ...tls, servername: tls.servername ?? hostName },
      protocol: 2,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      connectTimeout: silenceMs,
      socketTimeout: silenceMs,
      disconnectTimeout: 0,
    });
    this.client.on('error', (error: Error) => (this.socketError ??= error));
    this.client.once('end', onEnd);
    this.ready = database ? this.connectTo(database) : this.client.connect();
    // Each call reports this failure to its own caller.
    this.ready.catch(() => undefined);
  }

  /** Sends a command. Strings in the reply are Buffers. `isAsking` lets a node serve a key whose slot is moving to it. */
  async call<Reply>(name: string, values: Argument[] = [], isAsking = false): Promise<Reply> {
    try {
      await this.ready;
      const asked = isAsking && this.client.asking();
      const [, reply] = await Promise.all([asked, this.client.callBuffer(name, values)]);
      this.hasAnswered = true;
      return reply as Reply;
    } catch (error) {
      throw this.translate(error as Error);
    }
  }

  /** How many replicas have all the writes answered so far. WAIT holds up the socket, so callers share one. */
  countReplicas(wanted: number): Promise<number> {
    this.sharedWait ??= sharedRuns(() => this.call<number>('wait', [wanted, Math.ceil(this.settings.silenceMs / 2)]));
    return this.sharedWait();
  }

  end(): void {
    if (!this.isEnded) this.client.disconnect();
    this.isEnded = true;
  }

  /** ioredis can select a database itself, but if that fails it goes on in database 0. */
  private async connectTo(database: number): Promise<void> {
    await this.client.connect();
    try {
      await this.client.call('select', database);
    } catch (error) {
      this.end();
      throw error;
    }
  }

  private translate(error: Error): CommandError {
    const cause = error.name === 'ReplyError' ? error : (this.socketError ?? error);
    // The server has become a replica. Its host name may now lead to the new master, so the next try dials again.
    if (cause.message.startsWith('READONLY ')) this.end();
    // The reply to an unknown command quotes the arguments, which may be pages or a password.
    const reason = (cause.message || String((cause as NodeJS.ErrnoException).code)).split(', with args beginning')[0];
    return new CommandError(this.node, reason, errnoNameOf(cause, this.hasAnswered));
  }
}

function errnoNameOf({ name, message, code = '' }: NodeJS.ErrnoException, hasAnswered: boolean): string {
  // Once a server has answered, the certificates are fine, and a TLS error is only a broken connection.
  if (name !== 'ReplyError') return !hasAnswered && TLS_ERROR_CODE.test(code) ? 'EACCES' : TRY_AGAIN;
  if (READ_ONLY_REPLY.test(message)) return READ_ONLY;
  if (PASSING_REPLY.test(message)) return TRY_AGAIN;
  if (DENIAL_REPLY.test(message)) return 'EACCES';
  return message.startsWith('OOM ') ? 'ENOSPC' : 'EIO';
}
