import type { BlockDevice, Completion, ExportCatalog, Extent, OpenExport, Peer } from '#block-device';
import { PAGE_SIZE, type Device, type Refusal, type Zswap } from '#zswap';
import type { NbdClientConfig } from '../config/schema.js';
import type { DeviceClients } from '../devices/device-clients.js';

/** The one place where a refusal becomes a wire code. Whatever the cache throws is an I/O error. */
function fail(refusal: Refusal | undefined): undefined {
  if (!refusal) return undefined;
  throw Object.assign(new Error(refusal.message), { code: refusal.reason === 'backing_failed' ? 'EIO' : 'ENOSPC' });
}

function completion(result: Refusal | undefined | Promise<Refusal | undefined>): Completion {
  return result instanceof Promise ? result.then(fail) : fail(result);
}

class ExportedDevice implements BlockDevice {
  readonly sizeBytes: number;

  constructor(private readonly device: Device) {
    this.sizeBytes = device.sizeBytes;
  }

  read(offset: number, target: Uint8Array): Completion {
    return this.device.read(offset, target) as Completion;
  }

  write(offset: number, data: Uint8Array): Completion {
    return completion(this.device.write(offset, data));
  }

  async writeInTurns(offset: number, data: Uint8Array): Promise<void> {
    const isFolio = offset % PAGE_SIZE === 0 && data.length % PAGE_SIZE === 0;
    fail(await (isFolio ? this.device.storeInTurns(offset / PAGE_SIZE, data) : this.device.write(offset, data)));
  }

  zero(offset: number, length: number): Completion {
    return completion(this.device.zero(offset, length));
  }

  flush(): Completion {
    return this.device.flush() as Completion;
  }

  extentAt(offset: number, maxLength: number): Extent {
    return this.device.extentAt(offset, maxLength);
  }
}

/** The devices that one listener offers. To a client, those that are not its own do not exist. */
export class Exports implements ExportCatalog {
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
    return { device: new ExportedDevice(device), close: this.clients.add(device, disconnect) };
  }
}
