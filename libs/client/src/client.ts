import type { BlockStatePage, DeviceMap, RecompressionResult, WritebackResult } from '#zswap';
import type {
  CgroupView,
  DeviceView,
  DoctorView,
  DriverView,
  HealthView,
  PoolView,
  RestartView,
  StatsView,
} from './api.js';
import { ZswapClientError } from './client-error.js';
import { FOLIO_PAGES, foliosOf, PAGE_BYTES } from './folios.js';
import { notRunning, readToken, readWhereabouts } from './local-daemon.js';
import type {
  CgroupChange,
  DeviceChange,
  Duration,
  NewDevice,
  PoolChange,
  RecompressChoice,
  Size,
  WritebackChoice,
} from './requests.js';
import { defaultStateDir } from './state-layout.js';
import { Transport, type ClientOptions } from './transport.js';

/** A daemon's REST API. Every failure is a `ZswapClientError`. There is no time limit on an answer. */
export class ZswapClient {
  private readonly http: Transport;

  constructor(options: ClientOptions) {
    this.http = new Transport(options);
  }

  /** The daemon that runs on a state folder, by default the usual one, with the token that it keeps there. */
  static async local(stateDir = defaultStateDir(process.env), options: { token?: string } = {}): Promise<ZswapClient> {
    const whereabouts = await readWhereabouts(stateDir);
    if (!whereabouts) throw notRunning(stateDir);
    return new ZswapClient({ ...whereabouts, token: options.token ?? (await readToken(stateDir)) });
  }

  /**
   * Stores pages from slot `index` on. Do not change the buffer until the promise settles. Pages are sent in order, 512
   * at a time. Each such folio is stored whole or not at all, so after a failure the earlier folios stay stored.
   */
  async store(device: string, index: number, pages: Uint8Array, options: { cgroup?: string } = {}): Promise<void> {
    for (const folio of foliosOf(index, pageCountOf(pages))) {
      const start = (folio.index - index) * PAGE_BYTES;
      const body = pages.subarray(start, start + folio.count * PAGE_BYTES);
      await this.http.bytes('PUT', `${deviceRoute(device)}/pages/${folio.index}`, options, body);
    }
  }

  /** Stores 1 to 512 pages in free slots, and tells which. */
  async storeAnywhere(
    device: string,
    pages: Uint8Array,
    options: { cgroup?: string } = {},
  ): Promise<{ index: number; count: number }> {
    pageCountOf(pages);
    return this.http.json('POST', `${deviceRoute(device)}/pages`, options, pages);
  }

  /** Empty slots are zeros. `exclusive` frees the slots too, and takes at most 512. */
  async load(device: string, index: number, count = 1, options: { exclusive?: boolean } = {}): Promise<Buffer> {
    demand(Number.isSafeInteger(count) && count > 0, `count must be a whole number of at least 1, not ${count}`);
    // If a later folio failed, the earlier ones would be freed and never delivered.
    demand(!options.exclusive || count <= FOLIO_PAGES, `An exclusive load takes at most ${FOLIO_PAGES} pages`);
    const parts: Buffer[] = [];
    for (const folio of foliosOf(index, count)) {
      const query = { count: folio.count, exclusive: options.exclusive };
      const part = await this.http.bytes('GET', `${deviceRoute(device)}/pages/${folio.index}`, query);
      if (part.length !== folio.count * PAGE_BYTES) throw this.http.badResponse(200);
      parts.push(part);
    }
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }

  async invalidate(device: string, index: number, count = 1): Promise<void> {
    await this.http.bytes('DELETE', `${deviceRoute(device)}/pages/${index}`, { count });
  }

  async devices(): Promise<DeviceView[]> {
    return this.http.json('GET', '/v1/devices');
  }

  async device(name: string): Promise<DeviceView> {
    return this.http.json('GET', deviceRoute(name));
  }

  async createDevice(device: NewDevice): Promise<DeviceView> {
    return this.http.json('POST', '/v1/devices', {}, device);
  }

  async configureDevice(name: string, change: DeviceChange): Promise<DeviceView> {
    return this.http.json('PATCH', deviceRoute(name), {}, change);
  }

  /** Deletes the device with its pages; an image stays. `force` drops its NBD clients. */
  async removeDevice(name: string, options: { force?: boolean } = {}): Promise<void> {
    await this.http.bytes('DELETE', deviceRoute(name), options);
  }

  /** Drops every page, in an image too. `force` drops the device's NBD clients. */
  async reset(device: string, options: { force?: boolean } = {}): Promise<DeviceView> {
    return this.http.json('POST', `${deviceRoute(device)}/reset`, {}, options);
  }

  /** Tries now to open a device that is unavailable, and fails with the cause if it stays so. */
  async retry(device: string): Promise<DeviceView> {
    return this.http.json('POST', `${deviceRoute(device)}/retry`);
  }

  /** Marks the pages that were not used for `age`, by default all, and unmarks the others. */
  async markIdle(device: string, age?: Duration): Promise<{ markedPages: number }> {
    return this.http.json('POST', `${deviceRoute(device)}/idle`, {}, { age });
  }

  async writeback(device: string, choice: WritebackChoice = {}): Promise<WritebackResult> {
    return this.http.json('POST', `${deviceRoute(device)}/writeback`, {}, choice);
  }

  async recompress(device: string, choice: RecompressChoice = {}): Promise<RecompressionResult> {
    return this.http.json('POST', `${deviceRoute(device)}/recompress`, {}, choice);
  }

  /** Encrypts what the device stored before there was a key, and erases what is left of that. */
  async encrypt(device: string): Promise<{ encryptedPages: number }> {
    return this.http.json('POST', `${deviceRoute(device)}/encrypt`);
  }

  /** The used slots with their age and flags, a part at a time. */
  async blockState(device: string, part: { from?: number; limit?: number } = {}): Promise<BlockStatePage> {
    return this.http.json('GET', `${deviceRoute(device)}/block_state`, part);
  }

  /** A coarse picture of where the pages are, in at most this many cells. */
  async map(device: string, cells?: number): Promise<DeviceMap> {
    return this.http.json('GET', `${deviceRoute(device)}/map`, { cells });
  }

  /** Parents come before their children. */
  async cgroups(): Promise<CgroupView[]> {
    return this.http.json('GET', '/v1/cgroups');
  }

  async cgroup(path: string): Promise<CgroupView> {
    return this.http.json('GET', cgroupRoute(path));
  }

  /** Makes a cgroup, or changes its limits. */
  async setCgroup(path: string, change: CgroupChange = {}): Promise<CgroupView> {
    return this.http.json('PUT', cgroupRoute(path), {}, change);
  }

  /** The parent takes over the cgroup's pages. */
  async removeCgroup(path: string): Promise<void> {
    await this.http.bytes('DELETE', cgroupRoute(path));
  }

  /** Writes back the subtree's coldest pages until `size` of compressed memory is freed; by default all that can go. */
  async reclaim(path: string, size?: Size): Promise<{ reclaimedBytes: number; writtenPages: number }> {
    return this.http.json('POST', `${cgroupRoute(path)}/reclaim`, {}, { size });
  }

  async pool(): Promise<PoolView> {
    return this.http.json('GET', '/v1/pool');
  }

  async configurePool(change: PoolChange): Promise<PoolView> {
    return this.http.json('PATCH', '/v1/pool', {}, change);
  }

  async compact(): Promise<{ freedBytes: number }> {
    return this.http.json('POST', '/v1/pool/compact');
  }

  async drivers(): Promise<DriverView[]> {
    return this.http.json('GET', '/v1/drivers');
  }

  async stats(): Promise<StatsView> {
    return this.http.json('GET', '/v1/stats');
  }

  /** Has the daemon replace itself by the installed version. Resolves when that has begun, not when it is done. */
  async restart(options: { force?: boolean } = {}): Promise<RestartView> {
    return this.http.json('POST', '/v1/restart', {}, options);
  }

  /** Checks the daemon and its host. Each finding comes with its remedy. */
  async doctor(): Promise<DoctorView> {
    return this.http.json('GET', '/v1/doctor');
  }

  async health(): Promise<HealthView> {
    return this.http.json('GET', '/healthz');
  }

  /** In Prometheus's text format. */
  async metrics(): Promise<string> {
    return (await this.http.bytes('GET', '/metrics')).toString();
  }

  /** Closes the connections, and fails the requests under way. A process can exit without calling this. */
  close(): void {
    this.http.close();
  }
}

function demand(isSo: boolean, message: string): void {
  if (!isSo) throw new ZswapClientError('invalid_argument', message);
}

function pageCountOf(pages: Uint8Array): number {
  demand(ArrayBuffer.isView(pages) && pages.BYTES_PER_ELEMENT === 1, 'Pages must be a Buffer or a Uint8Array');
  const isWhole = pages.length > 0 && pages.length % PAGE_BYTES === 0;
  demand(isWhole, `Pages are ${PAGE_BYTES} bytes each, and this is ${pages.length} bytes`);
  return pages.length / PAGE_BYTES;
}

function deviceRoute(name: string): string {
  demand(Boolean(name), "A device's name cannot be empty");
  return `/v1/devices/${encodeURIComponent(name)}`;
}

function cgroupRoute(path: string): string {
  demand(Boolean(path), "A cgroup's path cannot be empty; the root is /");
  return `/v1/cgroups/${encodeURIComponent(path)}`;
}
