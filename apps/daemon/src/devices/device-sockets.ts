import { mkdir } from 'node:fs/promises';
import { isAbsolute } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf, Mutex, removeStaleSocket } from '#system';
import { Zswap, ZswapError, type Device } from '#zswap';
import { SOCKET_KINDS } from '../config/config.js';
import type { DeviceConfig, SocketsConfig } from '../config/schema.js';
import { LOGGER, type Logger } from '../log/logger.js';
import type { Transport } from './device-clients.js';
import { SocketPaths } from './socket-paths.js';

const RETRY_MS = 1000;
const LABELS: Record<Transport, string> = { nbd: 'NBD', vhostUser: 'vhost-user' };

export interface SocketOptions {
  readonly path: string;
  readonly socketMode: number | undefined;
  readonly allowUnsafeMemory: boolean | undefined;
}

export interface SocketMaker {
  /** Resolves to the function that removes the socket. The clients that came through it go on. */
  listenFor(device: Device, options: SocketOptions): Promise<() => void>;
}

interface Socket {
  readonly kind: Transport;
  readonly options: SocketOptions;
  readonly isFromRest: boolean;
  /** Set while it listens. */
  stop?: () => void;
  problem?: string;
}

/** Keeps the sockets open that each device is meant to have. One that cannot be made is tried again each second. */
@Injectable()
export class DeviceSockets {
  private readonly sockets = new Map<Device, Socket[]>();
  private readonly mutex = new Mutex();
  /** Set while the daemon serves. */
  private makers: Record<Transport, SocketMaker> | undefined;
  private retryTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly cache: Zswap,
    private readonly paths: SocketPaths,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {}

  async start(makers: Record<Transport, SocketMaker>, devices: readonly DeviceConfig[]): Promise<void> {
    this.makers = makers;
    await mkdir(this.paths.folder, { recursive: true }).catch((error: unknown) =>
      this.logger.warn(`Cannot make the folder for sockets (socketDir): ${messageOf(error)}`),
    );
    await this.follow(devices);
  }

  /** Why the device lacks a socket that it is meant to have. */
  problemOf(device: Device): string | undefined {
    return this.sockets.get(device)?.find(({ problem }) => problem)?.problem;
  }

  /** A socket that cannot be made becomes its device's problem. */
  follow(devices: readonly DeviceConfig[]): Promise<void> {
    return this.mutex.run(async () => {
      for (const { name, sockets } of devices) await this.replace(this.cache.device(name), this.listOf(sockets));
      await this.listenOnMissing();
    });
  }

  /** Throws if something is in the way of a socket that is to be added. */
  async check(wanted: SocketsConfig | undefined, device?: Device): Promise<void> {
    const own = (device && this.sockets.get(device)) ?? [];
    for (const { options } of this.listOf(wanted)) {
      if (own.some((socket) => socket.options.path === options.path)) continue;
      await removeStaleSocket(options.path).catch((cause: unknown) => {
        throw new ZswapError('invalid_argument', messageOf(cause), { cause });
      });
    }
  }

  /** Gives the device these sockets, or throws and leaves it those that it had. */
  set(device: Device, wanted: SocketsConfig | undefined): Promise<void> {
    return this.mutex.run(async () => {
      const before = this.sockets.get(device) ?? [];
      const added = await this.replace(device, this.listOf(wanted));
      try {
        for (const socket of added) await this.listen(device, socket);
      } catch (cause) {
        await this.replace(device, before);
        throw new ZswapError('invalid_argument', messageOf(cause), { cause });
      } finally {
        await this.listenOnMissing();
      }
    });
  }

  /** For when a device may have begun to take clients. */
  retry(): Promise<void> {
    return this.mutex.run(() => this.listenOnMissing());
  }

  close(): Promise<void> {
    return this.mutex.run(() => {
      this.makers = undefined;
      clearTimeout(this.retryTimer);
      for (const socket of [...this.sockets.values()].flat()) socket.stop?.();
      this.sockets.clear();
    });
  }

  private listOf(sockets: SocketsConfig = {}): Socket[] {
    const socketMode = sockets.mode === undefined ? undefined : parseInt(sockets.mode, 8);
    return SOCKET_KINDS.flatMap((kind) => {
      const path = this.paths.whole(sockets)[kind];
      if (path === undefined) return [];
      const allowUnsafeMemory = kind === 'vhostUser' ? sockets.allowUnsafeMemory : undefined;
      return { kind, options: { path, socketMode, allowUnsafeMemory }, isFromRest: !isAbsolute(sockets[kind] ?? '') };
    });
  }

  /** Removes the device's sockets that are not wanted as they are. Resolves to the new ones, which do not listen yet. */
  private async replace(device: Device, wanted: readonly Socket[]): Promise<Socket[]> {
    const before = this.sockets.get(device) ?? [];
    const after = wanted.map(
      (socket) =>
        before.find((old) => old.kind === socket.kind && isDeepStrictEqual(old.options, socket.options)) ?? socket,
    );
    if (after.length > 0) this.sockets.set(device, after);
    else this.sockets.delete(device);
    for (const socket of before.filter((old) => !after.includes(old))) {
      // A killed process may have left the file of a socket that has not listened since.
      if (!socket.stop) await removeStaleSocket(socket.options.path).catch(() => undefined);
      socket.stop?.();
      socket.stop = undefined;
    }
    return after.filter((socket) => !before.includes(socket));
  }

  private async listenOnMissing(): Promise<void> {
    clearTimeout(this.retryTimer);
    if (!this.makers) return;
    for (const [device, sockets] of this.sockets) {
      for (const socket of sockets) if (!socket.stop) await this.tryToListen(device, socket);
    }
    if ([...this.sockets.values()].flat().some(({ stop }) => !stop))
      this.retryTimer = setTimeout(() => void this.retry(), RETRY_MS).unref();
  }

  private async tryToListen(device: Device, socket: Socket): Promise<void> {
    try {
      await this.listen(device, socket);
      if (socket.problem && socket.stop) this.logger.info(`Device ${device.name} has its socket now`);
      socket.problem = undefined;
    } catch (error) {
      const problem = `Device ${device.name} has no ${LABELS[socket.kind]} socket: ${messageOf(error)}`;
      if (socket.problem !== problem) this.logger.error(problem);
      socket.problem = problem;
    }
  }

  private async listen(device: Device, socket: Socket): Promise<void> {
    // QEMU waits for a socket that is missing. On one that does not answer, it would freeze with its guest.
    if (socket.kind === 'vhostUser' && (device.hasLostPages || device.isUnavailable)) return;
    const owner = socket.isFromRest ? undefined : this.restOwnerOf(socket.options.path);
    if (owner) throw new Error(`${socket.options.path} is a socket of device ${owner.name}`);
    socket.stop = await this.makers?.[socket.kind].listenFor(device, socket.options);
  }

  /** REST takes no path that is in use, so it had this one before the config did. Its guest must not reach another device. */
  private restOwnerOf(path: string): Device | undefined {
    const isIt = ({ options, isFromRest }: Socket): boolean => isFromRest && options.path === path;
    return [...this.sockets].find(([, sockets]) => sockets.some(isIt))?.[0];
  }
}
