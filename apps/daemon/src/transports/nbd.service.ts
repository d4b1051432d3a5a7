import { readFile } from 'node:fs/promises';
import { Inject, Injectable } from '@nestjs/common';
import { NbdServer, type NbdTls } from '#nbd';
import { messageOf } from '#system';
import { CONFIG, type Config } from '../config/config.js';
import { usesTls } from '../config/consistency.js';
import type { NbdListenerConfig, NbdTlsConfig } from '../config/schema.js';
import { ConnectionLimits } from '../connections/connection-limits.js';
import { DeviceClients } from '../devices/device-clients.js';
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
export class NbdService {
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

async function readTls({ certFile, keyFile, caFile }: NbdTlsConfig): Promise<NbdTls> {
  return { cert: await readFile(certFile), key: await readFile(keyFile), ca: caFile && (await readFile(caFile)) };
}
