import { Inject, Injectable } from '@nestjs/common';
import { VhostUserServer } from '#vhost-user';
import type { Device } from '#zswap';
import { CONFIG, type Config } from '../config/config.js';
import { ConnectionLimits } from '../connections/connection-limits.js';
import { DeviceClients } from '../devices/device-clients.js';
import type { SocketMaker, SocketOptions } from '../devices/device-sockets.js';
import { Latencies } from '../latencies/latencies.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { serialOf } from '../text/disk-serial.js';
import { openExport } from './open-export.js';

@Injectable()
export class VhostUserService implements SocketMaker {
  readonly server: VhostUserServer;

  constructor(
    @Inject(CONFIG) config: Config,
    private readonly clients: DeviceClients,
    private readonly limits: ConnectionLimits,
    latencies: Latencies,
    @Inject(LOGGER) logger: Logger,
  ) {
    this.server = new VhostUserServer({
      pollMicroseconds: config.nbd.pollMicroseconds,
      log: (level, message, fields) => logger[level](fields ?? {}, message),
      onLatency: (command, seconds) => latencies.vhostUser.observe({ command }, seconds),
    });
  }

  async listenFor(device: Device, options: SocketOptions): Promise<() => void> {
    const socket = await this.server.listen({
      ...options,
      name: device.name,
      serial: serialOf(device.name),
      maxDescriptors: this.limits.descriptorsPerVhostUserSocket,
      open: (disconnect, onGrowth) => {
        if (this.clients.countsOf(device).vhostUser > 0)
          throw new Error('A guest still has the device, through an earlier socket');
        return openExport(device, this.clients, { transport: 'vhostUser', disconnect, onGrowth });
      },
    });
    return () => socket.stopListening();
  }

  async close(): Promise<void> {
    this.server.dropAll();
  }
}
