import { homedir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { defaultStateDir } from '#client/internal';
import { formatAddress, parseAddress, type Address } from '../values/addresses.js';
import { DEFAULT_HTTP_LISTEN } from './common-settings.js';
import type {
  BackingConfig,
  CgroupConfig,
  ConfigFile,
  DeviceConfig,
  EncryptionConfig,
  HttpConfig,
  LogConfig,
  NbdConfig,
  NbdListenerConfig,
  PoolConfig,
  SocketsConfig,
} from './schema.js';

/** A checked config as plain data, with its defaults filled in and its paths absolute. */
export interface Config {
  readonly file?: string;
  /** Where relative paths start. */
  readonly folder: string;
  readonly stateDir: string;
  /** For the sockets that are made over REST, if not the state folder. */
  readonly socketDir?: string;
  readonly lockMemory: boolean;
  /** `auto`, `off` or a folder. */
  readonly sharedMemory: string;
  readonly encryption?: EncryptionConfig;
  readonly log: Required<LogConfig>;
  readonly http: HttpConfig & { readonly listen: string };
  readonly nbd: NbdConfig & { readonly listen: NbdListenerConfig[] };
  readonly plugins: readonly string[];
  readonly pool: PoolConfig;
  readonly cgroups: readonly CgroupConfig[];
  readonly devices: readonly DeviceConfig[];
  /** The small sizes that were written without a unit, which is likely to be a slip. */
  readonly unitlessSizes?: readonly number[];
}

/** The token under which Nest provides the config that the daemon started with. */
export const CONFIG = Symbol('config');

/** At the start of the key file's path, this stands for the folder in which systemd puts a service's credentials. */
export const CREDENTIALS = /^\$(?:CREDENTIALS_DIRECTORY|\{CREDENTIALS_DIRECTORY\})(?=\/)/;

export const DEFAULT_DEVICE = { name: 'swap0', size: '4G', backing: { type: 'swapfile' } };

/** The keys of a device's `sockets` that are paths. */
export const SOCKET_KINDS = ['nbd', 'vhostUser'] as const;

/** Without the classes, and without keys that have no value. */
export function plainCopy<T>(value: T): T {
  return JSON.parse(JSON.stringify(value)) as T;
}

export function resolveConfig(checked: ConfigFile, file: string | undefined, environment: NodeJS.ProcessEnv): Config {
  const folder = file === undefined ? process.cwd() : dirname(resolve(file));
  const { http, nbd, log, cgroups = [], devices = [], sharedMemory = 'auto', ...rest } = plainCopy(checked);
  const at = (path: string): string => resolve(folder, withHome(path));
  // Outside the service, as for a check, the variable is not set and the path stays as it was written.
  const keyAt = (path: string): string =>
    CREDENTIALS.test(path) ? path.replace(CREDENTIALS, (name) => environment.CREDENTIALS_DIRECTORY || name) : at(path);
  const stateDir = at(rest.stateDir ?? defaultStateDir(environment));
  const listeners = nbd?.listen ?? [{ address: `unix:${join(stateDir, 'nbd.sock')}` }];
  return plainCopy({
    file: file && resolve(file),
    folder,
    stateDir,
    socketDir: rest.socketDir && at(rest.socketDir),
    lockMemory: rest.lockMemory ?? false,
    sharedMemory: ['auto', 'off'].includes(sharedMemory) ? sharedMemory : at(sharedMemory),
    encryption: withFiles(rest.encryption, keyAt),
    log: { level: 'info', format: 'auto', ...log },
    http: { listen: addressAt(folder, http?.listen ?? DEFAULT_HTTP_LISTEN), tls: withFiles(http?.tls, at) },
    nbd: {
      ...nbd,
      listen: listeners.map((listener) => ({ ...listener, address: addressAt(folder, listener.address) })),
      tls: withFiles(nbd?.tls, at),
    },
    plugins: rest.plugins ?? [],
    pool: rest.pool ?? {},
    cgroups: cgroups.map((cgroup) => ({ ...cgroup, follow: cgroup.follow && at(cgroup.follow) })),
    devices: devices.map(({ backing, sockets, ...device }) => ({
      ...device,
      backing: backing && mapPaths(backing, at),
      sockets: sockets && mapSockets(sockets, at),
    })),
  });
}

/** What decides where a device's pages can lie. */
export function structureOf({ name, size, backing }: DeviceConfig): DeviceConfig {
  return { name, size, backing };
}

/** The same backing store, with each file and socket that it names changed. `key` is the one that names it. */
export function mapPaths(backing: BackingConfig, change: (path: string, key: string) => string): BackingConfig {
  if (backing.type === 'redis') {
    const socket = /^unix:(?!\/\/|\d+$)(.+)/;
    // The ./ keeps a socket whose name is a number from passing for a port.
    const changed = (path: string): string => `unix:${change(path, 'nodes').replace(/^\d+$/, './$&')}`;
    return {
      ...backing,
      nodes: backing.nodes.map((node) => node.replace(socket, (_, path: string) => changed(path))),
      passwordFile: backing.passwordFile && change(backing.passwordFile, 'passwordFile'),
      tls: withFiles(backing.tls, (path) => change(path, 'tls')),
    };
  }
  return backing.path === undefined ? backing : { ...backing, path: change(backing.path, 'path') };
}

/** The same sockets, with each path changed. */
export function mapSockets(sockets: SocketsConfig, change: (path: string) => string): SocketsConfig {
  const { nbd, vhostUser } = sockets;
  return plainCopy({ ...sockets, nbd: nbd && change(nbd), vhostUser: vhostUser && change(vhostUser) });
}

/** Expands a leading `~`, since no shell does that for a path in a config file. */
export function withHome(path: string): string {
  return path.replace(/^~(?=\/|$)/, () => homedir());
}

/** The config file, its plugins, its certificates and its key. A device made over REST must not open them. */
export function filesOf({ file, folder, plugins, http, nbd, encryption }: Config): string[] {
  const tlsFiles = [...Object.values(http.tls ?? {}), ...Object.values(nbd.tls ?? {})] as string[];
  return [file ?? [], encryption?.keyFile ?? [], ...plugins.map((name) => resolve(folder, name)), ...tlsFiles].flat();
}

function addressAt(folder: string, text: string): string {
  const address = parseAddress(text) as Address;
  return formatAddress('path' in address ? { path: resolve(folder, withHome(address.path)) } : address);
}

function withFiles<T extends object>(section: T | undefined, change: (path: string) => string): T | undefined {
  const entries = Object.entries(section ?? {}).map(([key, value]) => [
    key,
    value && key.endsWith('File') ? change(value as string) : value,
  ]);
  return section && (Object.fromEntries(entries) as T);
}
