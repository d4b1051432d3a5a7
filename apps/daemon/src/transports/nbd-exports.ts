import type { ExportCatalog, OpenExport, Peer } from '#block-device';
import type { Device } from '#zswap';
import type { NbdClientConfig } from '../config/schema.js';
import type { DeviceClients } from '../devices/device-clients.js';
import type { DevicesService } from '../devices/devices.service.js';
import { BlockDeviceAdapter } from './block-device-adapter.js';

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

  /** A refusal here, and not an error on each request, is what lets a client that reconnects wait for its device. */
  open(name: string, peer: Peer, disconnect: () => void): OpenExport | undefined {
    const device = this.visibleTo(peer).find((candidate) => name === '' || candidate.name === name);
    if (!device) return undefined;
    if (device.hasLostPages) throw new Error(`${device.problem}: zswapd reset ${device.name}`);
    if (device.isUnavailable) throw new Error(device.problem);
    const close = this.clients.add(device, disconnect);
    return { device: new BlockDeviceAdapter(device), order: this.clients.orderOf(device), close };
  }

  private visibleTo({ commonName }: Peer): Device[] {
    const offered = this.offered && new Set(this.offered);
    const own = this.tenants && new Set(this.tenants.find((tenant) => tenant.commonName === commonName)?.exports);
    return this.devices.all().filter(({ name }) => (offered?.has(name) ?? true) && (own?.has(name) ?? true));
  }
}
