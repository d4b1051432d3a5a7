import { closeSync } from 'node:fs';
import { Session, type Client, type OpenExport } from '#block-device';
import { messageOf } from '#system';
import { BackEnd, type Line, type Reply } from './back-end.js';
import { Channel, type Received } from './channel.js';
import type { DiskSettings, ServerContext } from './context.js';
import { Payload, uint64Bytes } from './payload.js';
import { ProtocolViolation } from './protocol.js';

const MESSAGES_PER_TURN = 8;
const OPEN_RETRY_MS = 100;
const SILENCE_MS = 5000;

/**
 * Opens the socket's device, or throws if that refuses clients for now. It calls `disconnect` to drop the client, and
 * `onGrowth` when the device has grown.
 */
export type OpenDevice = (disconnect: () => void, onGrowth: () => void) => OpenExport;

/** One front end, from its first message to its last. Whatever is unanswered at the end, it sends again next time. */
export class Connection implements Client, Line {
  private readonly channel: Channel;
  private open: { session: Session; backEnd: BackEnd } | undefined;
  /** For the next try to open the device, and after that for the first message. */
  private timer: NodeJS.Timeout | undefined;
  private isHandling = false;
  private isClosed = false;

  /** Takes the socket's descriptor over. */
  constructor(
    socket: number,
    private readonly server: ServerContext,
    private readonly disk: DiskSettings,
    private readonly openDevice: OpenDevice,
  ) {
    this.channel = new Channel(socket);
    server.stats.connectionsOpen++;
    server.connections.add(this);
    this.tryToOpen();
  }

  get hasDevice(): boolean {
    return this.open !== undefined;
  }

  oldestTicket(): number {
    return this.open?.backEnd.room.oldestTicket ?? Infinity;
  }

  hasLeft(): boolean {
    return this.isClosed || this.channel.hasHungUp();
  }

  drop(reason: string): void {
    if (!this.hasLeft()) this.disk.log('warn', 'Dropped a vhost-user client', { reason });
    this.close();
  }

  crash(error: unknown): void {
    if (this.isClosed) return;
    this.server.stats.connectionsDropped++;
    if (error instanceof ProtocolViolation) {
      this.disk.log('warn', 'Dropped a vhost-user client', { reason: error.message });
    } else {
      const fields = { error: messageOf(error), stack: (error as Error | undefined)?.stack };
      this.disk.log('error', 'A vhost-user connection failed', fields);
    }
    this.close();
  }

  readonly close = (): void => {
    if (this.isClosed) return;
    this.isClosed = true;
    this.server.stats.connectionsOpen--;
    this.server.connections.delete(this);
    clearTimeout(this.timer);
    this.open?.backEnd.close();
    this.channel.close();
    this.open?.session.close();
  };

  /** The front end is kept waiting and not turned away, since most kinds would never come back. */
  private readonly tryToOpen = (): void => {
    let opened: OpenExport;
    try {
      opened = this.openDevice(
        () => this.drop('its device is being reset or removed'),
        () => this.open?.backEnd.announceSize(),
      );
    } catch (error) {
      if (!this.timer) this.disk.log('warn', 'A vhost-user client has to wait', { reason: messageOf(error) });
      this.timer = setTimeout(this.tryToOpen, OPEN_RETRY_MS);
      return this.watchForEnd();
    }
    const session = new Session(opened, this);
    this.open = { session, backEnd: new BackEnd(session, this.server, this.disk, this) };
    this.disk.log('debug', 'A vhost-user client has connected');
    this.watchForMessages();
    this.timer = setTimeout(this.warnIfSilent, SILENCE_MS);
  };

  /** See agreement.ts. Such a QEMU overlooks every later hang-up too, also while its guest runs. */
  private readonly warnIfSilent = (): void => {
    if (this.open?.backEnd.agreement.hasBegun) return;
    const advice = 'If it is QEMU and its guest runs, the disk stands still until you pause and resume that guest';
    this.disk.log('warn', `A vhost-user client has connected and says nothing. ${advice}`);
  };

  private watchForMessages(): void {
    this.channel.watchFor('readable', () => this.server.scheduler.defer(this.readMessages));
  }

  private watchForEnd(): void {
    this.channel.watchFor('disconnect', () => this.server.scheduler.defer(this.close));
  }

  private readonly readMessages = (): void => {
    try {
      for (let count = 0; count < MESSAGES_PER_TURN && this.open && !this.isClosed && !this.isHandling; count++) {
        const message = this.channel.receive();
        if (message === undefined) return;
        if (message === 'ended') return this.close();
        this.handle(this.open.backEnd, message);
      }
    } catch (error) {
      this.crash(error);
    }
  };

  private handle(backEnd: BackEnd, message: Received): void {
    const outcome = backEnd.handle(message.type, new Payload(message.payload), message.descriptors);
    if (!(outcome instanceof Promise)) return this.answer(backEnd, message, outcome);
    this.isHandling = true;
    this.watchForEnd();
    outcome
      .then((reply) => {
        if (this.isClosed) return;
        this.isHandling = false;
        this.answer(backEnd, message, reply);
        this.watchForMessages();
      })
      .catch((error: unknown) => this.crash(error));
  }

  private answer(backEnd: BackEnd, { type, wantsReply }: Received, reply: Reply | undefined): void {
    try {
      if (reply) this.channel.reply(type, reply.payload, reply.descriptor);
      else if (wantsReply && backEnd.agreement.acknowledges) this.channel.reply(type, uint64Bytes(0));
    } finally {
      if (reply?.descriptor !== undefined) closeSync(reply.descriptor);
    }
  }
}
