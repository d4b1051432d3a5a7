import type { ExportCatalog, OpenExport, Peer } from '#block-device';
import type { Device } from '#zswap';
import type { NbdClientConfig } from '../config/schema.js';
import type { DeviceClients } from '../devices/device-clients.js';
import type { DevicesService } from '../devices/devices.service.js';
import { openExport } from './open-export.js';

/** The devices that one listener offers. To a client, those that are not its own do not exist. */
export class NbdExports implements ExportCatalog {
  constructor(
    private readonly devices: DevicesService,
    private readonly clients: DeviceClients,
    private readonly offered: readonly string[] | undefined,
    private readonly tenants: readonly NbdClientConfig[] | undefined,
  ) {}

  list(peer: Peer): string[] {
    return this.visibleTo(peer).map(({ name }) => name);
  }

  open(name: string, peer: Peer, disconnect: () => void): OpenExport | undefined {
    const device = this.visibleTo(peer).find((candidate) => name === '' || candidate.name === name);
    return device && openExport(device, this.clients, { transport: 'nbd', disconnect });
  }

  private visibleTo({ commonName }: Peer): Device[] {
    const offered = this.offered && new Set(this.offered);
    const own = this.tenants && new Set(this.tenants.find((tenant) => tenant.commonName === commonName)?.exports);
    return this.devices.all().filter(({ name }) => (offered?.has(name) ?? true) && (own?.has(name) ?? true));
  }
}
