import type { ExportCatalog, OpenExport, Peer } from '#block-device';
import type { Zswap } from '#zswap';
import type { NbdClientConfig } from '../config/schema.js';
import type { DeviceClients } from '../devices/device-clients.js';
import { BlockDeviceAdapter } from './block-device-adapter.js';

/** The devices that one listener offers. To a client, those that are not its own do not exist. */
export class NbdExports implements ExportCatalog {
  constructor(
    private readonly cache: Zswap,
    private readonly clients: DeviceClients,
    private readonly offered: readonly string[] | undefined,
    private readonly tenants: readonly NbdClientConfig[] | undefined,
  ) {}

  list({ commonName }: Peer): string[] {
    const offered = this.offered && new Set(this.offered);
    const own = this.tenants && new Set(this.tenants.find((tenant) => tenant.commonName === commonName)?.exports);
    const names = this.cache.devices().map(({ name }) => name);
    return names.filter((name) => (offered?.has(name) ?? true) && (own?.has(name) ?? true));
  }

  open(name: string, peer: Peer, disconnect: () => void): OpenExport | undefined {
    const found = this.list(peer).find((candidate) => name === '' || candidate === name);
    if (found === undefined) return undefined;
    const device = this.cache.device(found);
    if (device.hasLostPages) throw new Error(`${device.problem}: zswapd reset ${found}`);
    const close = this.clients.add(device, disconnect);
    return { device: new BlockDeviceAdapter(device), order: this.clients.orderOf(device), close };
  }
}
