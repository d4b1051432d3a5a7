import type { Socket } from 'node:net';
import type { TlsOptions } from 'node:tls';
import { type Arrival, type Client, type ExportCatalog, Session, TurnShare } from '#block-device';
import { messageOf } from '#system';
import { Arrivals } from './arrivals.js';
import { Backlog } from './backlog.js';
import { Commands } from './commands.js';
import type { ConnectionContext, ServerContext } from './context.js';
import { GREETING, Handshake, type Agreement, type HandshakeHost } from './handshake.js';
import { Link, type LinkEvents } from './link.js';
import { Account, type AccountHolder } from './memory-budget.js';
import { OptionReader } from './option-frames.js';
import { Outbox } from './outbox.js';
import { ProtocolViolation } from './protocol.js';
import { RequestReader } from './request-reader.js';

type Phase =
  | 'serving'
  /** The reply to STARTTLS is on its way out. */
  | 'awaiting-tls'
  | 'securing'
  /** Input is ignored; what has begun is finished and sent. */
  | 'finishing'
  /** The socket is gone, though calls to the device may still be pending. */
  | 'closed'
  | 'released';

/** One client, from its greeting to the end of its last call to the device. Paces its input and closes in order. */
export class Connection implements ConnectionContext, HandshakeHost, LinkEvents, AccountHolder, Client {
  isStopping = false;
  readonly link: Link;
  readonly outbox: Outbox;
  readonly account: Account;
  readonly share: TurnShare;
  private readonly client: string;
  private readonly arrivals = new Arrivals();
  private readonly backlog: Backlog;
  private readonly handshake: Handshake;
  private readonly options: OptionReader;
  private readonly handshakeTimer: NodeJS.Timeout;
  private transmission: { session: Session; commands: Commands; requests: RequestReader } | undefined;
  private phase: Phase = 'serving';
  private inputEnded = false;
  private saidGoodbye = false;

  constructor(
    socket: Socket,
    readonly server: ServerContext,
    catalog: ExportCatalog,
    private readonly tls: TlsOptions | undefined,
    private readonly onReleased: () => void,
  ) {
    this.client = socket.remoteAddress ?? 'local';
    this.link = new Link(socket, tls !== undefined, server.limits.keepAliveTimeoutMs, this);
    this.account = new Account(server.budget, this);
    this.outbox = new Outbox(this.link, server.pool, this.account, server.scheduler);
    this.share = new TurnShare(server.scheduler);
    this.backlog = new Backlog(server);
    this.handshake = new Handshake(this, catalog, tls ? 'required' : 'off');
    this.options = new OptionReader(server.limits, this.handshake);
    this.handshakeTimer = setTimeout(() => this.drop('its handshake took too long'), server.limits.handshakeTimeoutMs);
    this.send(GREETING);
    this.outbox.flush();
  }

  onBytes(bytes: Uint8Array, length: number): void {
    const arrival = this.arrivals.next(this.transmission?.session.order.recentTicket);
    const taken = this.backlog.isEmpty ? this.consume(bytes, 0, length, arrival) : 0;
    if (taken === length) return;
    this.backlog.keep(bytes, taken, length, arrival);
    if (!this.transmission) return this.link.pause();
    if (!this.backlog.isFull) return;
    this.link.pause();
    this.arrivals.notePause(this.transmission.session.order.recentTicket);
  }

  onEnd(): void {
    this.inputEnded = true;
    this.wake();
  }

  onClose(): void {
    this.phase = 'closed';
    clearTimeout(this.handshakeTimer);
    this.backlog.clear();
    this.transmission?.requests.abandon();
    this.account.stopWaiting();
    this.wake();
  }

  send(frames: Uint8Array): void {
    this.outbox.append(frames);
  }

  startTls(): void {
    this.phase = 'awaiting-tls';
    this.link.pause();
    this.wake();
  }

  beginTransmission(agreement: Agreement): void {
    clearTimeout(this.handshakeTimer);
    const session = new Session(agreement.opened, this);
    const commands = new Commands(this, agreement, session);
    this.account.device = session.order;
    this.transmission = { session, commands, requests: new RequestReader(this, commands) };
    this.server.log('debug', 'An NBD client opened an export', { client: this.client, export: agreement.exportName });
  }

  finish(reason?: string): void {
    if (reason) this.server.log('warn', 'Turned an NBD client away', { client: this.client, reason });
    this.phase = 'finishing';
    this.saidGoodbye = true;
    this.wake();
  }

  /** Lets the requests that have begun finish, leaves the rest unanswered, and then closes. */
  shutDown(): void {
    if (!this.transmission) return this.link.destroy();
    this.isStopping = true;
    this.wake();
  }

  drop(reason: string): void {
    if (this.link.isClosed) return;
    this.link.destroy();
    this.server.log('warn', 'Dropped an NBD client', { client: this.client, reason });
  }

  dropIfAbandoned(): void {
    const isWaiting = this.transmission?.commands.isIdle === false;
    if (isWaiting && (this.inputEnded || this.hasLeft())) this.drop('it has left, and its place is needed');
  }

  crash(error: unknown): void {
    if (error instanceof ProtocolViolation) return this.drop(error.message);
    this.link.destroy();
    const fields = { client: this.client, error: messageOf(error), stack: (error as Error | undefined)?.stack };
    this.server.log('error', 'An NBD connection failed', fields);
  }

  oldestTicket(): number {
    const { commands, requests } = this.transmission ?? {};
    const oldest = commands?.oldestArrival ?? requests?.arrival ?? this.backlog.firstArrival;
    return oldest?.earliestTicket ?? this.arrivals.oldestTicket;
  }

  hasLeft(): boolean {
    this.link.probe();
    return this.link.isClosed || (this.inputEnded && this.backlog.isEmpty && !this.saidGoodbye);
  }

  stalledSinceMs(): number {
    return Math.min(this.outbox.stalledSinceMs, this.transmission?.requests.payloadSinceMs ?? Infinity);
  }

  wake(): void {
    this.server.scheduler.defer(this.advance);
  }

  /** Works through input until it runs out, the turn's share does, or a request has to wait for room. */
  private readonly consume = (bytes: Uint8Array, start: number, end: number, arrival: Arrival): number => {
    this.share.startWork();
    try {
      for (let steps = 0; start < end; steps++) {
        if (this.phase === 'awaiting-tls') throw new ProtocolViolation('it sent plain text after STARTTLS');
        if (this.phase === 'serving' && this.isPastLastRequest) this.phase = 'finishing';
        if (this.phase !== 'serving' || this.link.isClosed) return end;
        if (!this.mayStep(steps)) break;
        const { transmission } = this;
        const stop = transmission
          ? transmission.requests.step(bytes, start, end, arrival)
          : this.options.step(bytes, start, end);
        if (stop === start) break;
        start = stop;
      }
      return start;
    } catch (error) {
      this.outbox.flush();
      this.crash(error);
      return end;
    } finally {
      this.outbox.flush();
      this.share.stopWork();
      if (this.isStopping && start === end) this.wake();
    }
  };

  private mayStep(stepsTaken: number): boolean {
    if (this.outbox.isCongested) {
      this.account.stopWaiting();
      return false;
    }
    if (!this.share.isSpent(stepsTaken)) return true;
    this.wake();
    return false;
  }

  /** Takes up whatever was waiting: input, the upgrade to TLS, or the next stage of closing. */
  private readonly advance = (): void => {
    try {
      if (!this.backlog.isEmpty) {
        this.backlog.feed(this.consume);
        if (this.backlog.isEmpty && this.phase !== 'awaiting-tls') {
          this.link.resume();
          this.arrivals.noteResume();
        }
      }
      if (this.phase === 'serving' && this.backlog.isEmpty && (this.inputEnded || this.isPastLastRequest))
        this.phase = 'finishing';
      if (this.phase === 'serving' || this.transmission?.commands.isIdle === false || !this.outbox.isEmpty) return;
      if (this.phase === 'awaiting-tls') this.upgrade();
      else if (this.phase === 'finishing') this.link.end();
      else if (this.phase === 'closed') this.release();
    } catch (error) {
      this.crash(error);
    }
  };

  /** At a stop, the last request is a write whose payload is still arriving, if there is one. */
  private get isPastLastRequest(): boolean {
    return this.isStopping && !this.transmission?.requests.isMidPayload;
  }

  private upgrade(): void {
    if (!this.tls || this.link.isClosed) return;
    this.phase = 'securing';
    this.link.startTls(this.tls, (peer) => {
      this.handshake.secured(peer);
      if (this.phase === 'securing') this.phase = 'serving';
    });
  }

  private release(): void {
    this.phase = 'released';
    this.account.close();
    try {
      this.transmission?.session.close();
    } finally {
      this.onReleased();
    }
  }
}
