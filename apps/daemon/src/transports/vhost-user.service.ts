import { isDeepStrictEqual } from 'node:util';
import { Inject, Injectable } from '@nestjs/common';
import { messageOf, Mutex } from '#system';
import { VhostUserServer, type DiskSocket } from '#vhost-user';
import { Zswap, type Device } from '#zswap';
import { CONFIG, type Config } from '../config/config.js';
import type { SocketsConfig } from '../config/schema.js';
import { ConnectionLimits } from '../connections/connection-limits.js';
import { DeviceClients } from '../devices/device-clients.js';
import { DevicesService } from '../devices/devices.service.js';
import { Latencies } from '../latencies/latencies.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { openExport } from './open-export.js';

const RETRY_MS = 1000;

type Wanted = SocketsConfig & { readonly vhostUser: string };

/** Keeps a vhost-user socket open for each device whose settings ask for one. */
@Injectable()
export class VhostUserService {
  readonly server: VhostUserServer;
  private readonly open = new Map<Device, { readonly wanted: Wanted; readonly socket: DiskSocket }>();
  private readonly mutex = new Mutex();
  private retryTimer: NodeJS.Timeout | undefined;
  private isClosed = false;

  constructor(
    @Inject(CONFIG) config: Config,
    private readonly cache: Zswap,
    private readonly settings: Settings,
    private readonly devices: DevicesService,
    private readonly clients: DeviceClients,
    private readonly limits: ConnectionLimits,
    latencies: Latencies,
    @Inject(LOGGER) private readonly logger: Logger,
  ) {
    this.server = new VhostUserServer({
      pollMicroseconds: config.nbd.pollMicroseconds,
      log: (level, message, fields) => logger[level](fields ?? {}, message),
      onLatency: (command, seconds) => latencies.vhostUser.observe({ command }, seconds),
    });
  }

  start(): Promise<void> {
    this.devices.afterEachChange(() => this.update());
    return this.update();
  }

  /** Guests keep their unanswered requests, and the next process takes them up. */
  close(): Promise<void> {
    this.isClosed = true;
    return this.update();
  }

  /** Opens and closes sockets until they are those of the settings. One that fails is tried again later. */
  private update(): Promise<void> {
    return this.mutex.run(async () => {
      clearTimeout(this.retryTimer);
      const missing = this.wantedSockets();
      for (const [device, { wanted, socket }] of this.open) {
        if (isDeepStrictEqual(missing.get(device), wanted)) {
          missing.delete(device);
        } else {
          socket.close();
          this.open.delete(device);
        }
      }
      for (const [device, wanted] of missing) await this.tryToListen(device, wanted);
      if ([...missing.keys()].some((device) => !this.open.has(device)))
        this.retryTimer = setTimeout(() => void this.update(), RETRY_MS).unref();
    });
  }

  private wantedSockets(): Map<Device, Wanted> {
    const wanted = new Map<Device, Wanted>();
    for (const device of this.isClosed ? [] : this.cache.devices()) {
      const sockets = this.settings.device(device.name)?.sockets;
      if (sockets?.vhostUser !== undefined) wanted.set(device, sockets as Wanted);
    }
    return wanted;
  }

  private async tryToListen(device: Device, wanted: Wanted): Promise<void> {
    // QEMU waits for a socket that is missing. On one that does not answer, it would freeze with its guest.
    if (device.hasLostPages || device.isUnavailable) return;
    try {
      const socket = await this.server.listen({
        path: wanted.vhostUser,
        socketMode: wanted.mode === undefined ? undefined : parseInt(wanted.mode, 8),
        name: device.name,
        // The guest's udev rule knows our disks by this prefix.
        serial: `zswapd-${device.name}`,
        allowUnsafeMemory: wanted.allowUnsafeMemory,
        maxDescriptors: this.limits.descriptorsPerVhostUserSocket,
        open: (disconnect) => openExport(device, this.clients, 'vhostUser', disconnect),
      });
      this.open.set(device, { wanted, socket });
      if (this.devices.socketProblems.delete(device)) this.logger.info(`Device ${device.name} has its socket now`);
    } catch (error) {
      const problem = `Device ${device.name} has no vhost-user socket: ${messageOf(error)}`;
      if (this.devices.socketProblems.get(device) !== problem) this.logger.error(problem);
      this.devices.socketProblems.set(device, problem);
    }
  }
}
