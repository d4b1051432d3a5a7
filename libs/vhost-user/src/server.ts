import { createServer, type Socket } from 'node:net';
import { availableParallelism } from 'node:os';
import { Scheduler } from '#block-device';
import { callFailure, listenOn, throttled } from '#system';
import { Connection, type OpenDevice } from './connection.js';
import type { DiskSettings, ServerContext, VhostUserLog } from './context.js';
import { LIMITS } from './limits.js';
import { SpareBlocks } from './spare-blocks.js';
import { VhostUserStats, type CommandName } from './stats.js';
import { Fcntl, fcntl, whyUnsupported } from './system-calls.js';

const DEFAULT_POLL_MICROSECONDS = 200;
/** The listener, the connection and its back channel. */
const DESCRIPTORS_PER_SOCKET = 3;
/** For kicks, interrupts and errors. */
const DESCRIPTORS_PER_QUEUE = 3;

/** The most descriptors that a socket and its front end take. */
export const MAX_SOCKET_DESCRIPTORS = DESCRIPTORS_PER_SOCKET + DESCRIPTORS_PER_QUEUE * LIMITS.queues;

export interface VhostUserServerOptions {
  /** How long to keep looking for the next request before sleeping. 0 turns it off, and so does a single core. */
  readonly pollMicroseconds?: number;
  readonly log?: VhostUserLog;
  /** Called for a sample of the requests, with the time from taking one up to having its answer ready. */
  readonly onLatency?: (command: CommandName, seconds: number) => void;
}

export interface DiskOptions {
  readonly path: string;
  /** The socket's permissions; 0o600 by default. */
  readonly socketMode?: number;
  /** For the log. */
  readonly name: string;
  /** The guest sees its first 20 bytes. Default: the name. */
  readonly serial?: string;
  readonly open: OpenDevice;
  /** Fewer than `MAX_SOCKET_DESCRIPTORS` mean fewer queues, but there is always one. */
  readonly maxDescriptors?: number;
  /** Accepts guest memory whose owner could kill this process, by truncating it for instance. */
  readonly allowUnsafeMemory?: boolean;
}

export interface DiskSocket {
  /** Removes the socket and drops its front end. */
  close(): void;
  /** Removes the socket. A front end that has its device open goes on until it leaves. */
  stopListening(): void;
}

/** Serves block devices to virtual machines as vhost-user-blk disks: a socket for each, with one front end at a time. */
export class VhostUserServer {
  /** Live counters. */
  readonly stats: Readonly<VhostUserStats>;
  private readonly context: ServerContext;
  private readonly log: VhostUserLog;

  constructor({ pollMicroseconds = DEFAULT_POLL_MICROSECONDS, log, onLatency }: VhostUserServerOptions = {}) {
    const stats = (this.stats = new VhostUserStats());
    const pollMs = availableParallelism() > 1 ? pollMicroseconds / 1000 : 0;
    // Each guest polls its own rings, so the scheduler need not.
    this.context = {
      stats,
      connections: new Set(),
      blocks: new SpareBlocks(),
      scheduler: new Scheduler(0),
      pollMs,
      onLatency,
    };
    this.log = log ?? (() => undefined);
  }

  async listen(options: DiskOptions): Promise<DiskSocket> {
    const lack = whyUnsupported();
    if (lack) throw new Error(`vhost-user ${lack}`);
    const disk = this.settingsOf(options);
    let current: Connection | undefined;
    const listener = createServer({ pauseOnConnect: true }, (socket) => {
      current = this.accept(socket, current, disk, options.open);
    });
    const close = (): void => {
      listener.close();
      current?.close();
    };
    await listenOn(listener, { path: options.path }, options.socketMode ?? 0o600).catch((error: unknown) => {
      close();
      throw error;
    });
    listener.on('error', ({ message }) => disk.log('error', 'Cannot accept a vhost-user client', { error: message }));
    const stopListening = (): void => (current?.hasDevice ? void listener.close() : close());
    return { close, stopListening };
  }

  /** Drops every front end. They keep their unanswered requests, and the next process takes those up. */
  dropAll(): void {
    for (const connection of this.context.connections) connection.close();
  }

  private settingsOf(options: DiskOptions): DiskSettings {
    const { name, serial = name, maxDescriptors = Infinity, allowUnsafeMemory = false } = options;
    const affordableQueues = Math.floor((maxDescriptors - DESCRIPTORS_PER_SOCKET) / DESCRIPTORS_PER_QUEUE);
    const log: VhostUserLog = (level, message, fields) => this.log(level, message, { device: name, ...fields });
    return {
      serial,
      maxQueues: Math.max(1, Math.min(LIMITS.queues, affordableQueues)),
      allowUnsafeMemory,
      log: throttled(log, { linesPerMessage: 10 }),
    };
  }

  /** Returns the connection that has the disk afterwards. */
  private accept(
    socket: Socket,
    current: Connection | undefined,
    disk: DiskSettings,
    open: OpenDevice,
  ): Connection | undefined {
    try {
      if (current && !current.hasLeft()) {
        // Two guests that swap on one disk would overwrite each other's pages.
        this.context.stats.connectionsRefused++;
        disk.log('warn', 'Refused a vhost-user client: another one has the socket');
        return current;
      }
      current?.close();
      const descriptor = fcntl((socket as unknown as { _handle: { fd: number } })._handle.fd, Fcntl.duplicate, 0);
      if (descriptor >= 0) return new Connection(descriptor, this.context, disk, open);
      disk.log('error', 'Cannot accept a vhost-user client', { error: callFailure('fcntl').message });
      return undefined;
    } finally {
      socket.destroy();
    }
  }
}
