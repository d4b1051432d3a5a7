import { Inject, Injectable } from '@nestjs/common';
import { NbdServer } from '#nbd';
import { messageOf } from '#system';
import type { Device } from '#zswap';
import { CONFIG, type Config } from '../config/config.js';
import { usesTls } from '../config/consistency.js';
import type { NbdListenerConfig, NbdTlsConfig } from '../config/schema.js';
import { readTls } from '../config/tls-files.js';
import { ConnectionLimits } from '../connections/connection-limits.js';
import { DeviceClients } from '../devices/device-clients.js';
import type { SocketMaker, SocketOptions } from '../devices/device-sockets.js';
import { DevicesService } from '../devices/devices.service.js';
import { Latencies } from '../latencies/latencies.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { formatAddress, parseAddress, type Address } from '../values/addresses.js';
import { NbdExports } from './nbd-exports.js';

export interface NbdEndpoint {
  readonly address: string;
  readonly isTls: boolean;
}

@Injectable()
export class NbdService implements SocketMaker {
  readonly server: NbdServer;

  constructor(
    @Inject(CONFIG) private readonly config: Config,
    private readonly devices: DevicesService,
    private readonly clients: DeviceClients,
    connections: ConnectionLimits,
    latencies: Latencies,
    @Inject(LOGGER) logger: Logger,
  ) {
    this.server = new NbdServer({
      limits: { connections: connections.nbd },
      pollMicroseconds: config.nbd.pollMicroseconds,
      log: (level, message, fields) => logger[level](fields ?? {}, message),
      onLatency: (command, seconds) => latencies.nbd.observe({ command }, seconds),
    });
  }

  async listen(): Promise<NbdEndpoint[]> {
    const endpoints: NbdEndpoint[] = [];
    try {
      for (const listener of this.config.nbd.listen) endpoints.push(await this.listenOn(listener));
    } catch (cause) {
      throw new Error(`Cannot serve NBD (nbd.listen, or --nbd): ${messageOf(cause)}`, { cause });
    }
    return endpoints;
  }

  async listenFor({ name }: Device, { path, socketMode }: SocketOptions): Promise<() => void> {
    const catalog = new NbdExports(this.devices, this.clients, [name], undefined);
    const bound = await this.server.listen({ address: { path }, catalog, socketMode });
    return () => this.server.stopListening(bound);
  }

  private async listenOn(listener: NbdListenerConfig): Promise<NbdEndpoint> {
    const { nbd } = this.config;
    const isTls = usesTls(listener, nbd);
    const bound = await this.server.listen({
      address: parseAddress(listener.address) as Address,
      catalog: new NbdExports(this.devices, this.clients, listener.exports, isTls ? nbd.clients : undefined),
      tls: isTls ? await readTls(nbd.tls as NbdTlsConfig) : undefined,
      socketMode: listener.socketMode === undefined ? undefined : parseInt(listener.socketMode, 8),
    });
    return { address: formatAddress(bound), isTls };
  }
}
