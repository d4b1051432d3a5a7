// Mistakes that show only when several keys are read together.
import { plainRedisOptions } from '#backing';
import { MAX_SOCKET_PATH_BYTES, messageOf } from '#system';
import { whyUnsupported } from '#vhost-user';
import type { CodecName } from '#zswap';
import { LEVELS, LIMITS } from '#zswap/internal';
import { formatAddress, isLocal, parseAddress, type Address } from '../values/addresses.js';
import { keyName, type KeyPath, type Mistake } from '../values/mistake.js';
import { SOCKET_KINDS, type Config } from './config.js';
import { backingPathOf, bringsOwnSize } from './device-files.js';
import { redisOptionsOf } from './redis-backing.js';
import type { DeviceConfig, NbdConfig, NbdListenerConfig, PoolConfig, SocketsConfig } from './schema.js';

export function inconsistencies({ pool, cgroups, devices, http, nbd, stateDir }: Config): Mistake[] {
  const nameMistakes = repeats(devices, ['devices'], 'name');
  // A repeated name also repeats the default swap file, which would report one mistake twice.
  const fileOf = (device: DeviceConfig): string | undefined =>
    nameMistakes.length > 0 && !(device.backing && 'path' in device.backing)
      ? undefined
      : backingPathOf(device, stateDir);
  const files = devices.map((device) => ({ 'backing.path': fileOf(device) }));
  return [
    ...within(['pool'], levelMistakes(pool)),
    ...repeats(cgroups, ['cgroups'], 'path'),
    ...cgroupCountMistakes({ cgroups, devices }),
    ...nameMistakes,
    ...repeats(files, ['devices'], 'backing.path'),
    ...devices.flatMap((device, index) => within(['devices', index], deviceMistakes(device, stateDir))),
    ...socketClashes({ devices, http, nbd }),
    ...nbd.listen.flatMap((listener, index) => within(['nbd', 'listen', index], listenerMistakes(listener, nbd))),
    ...repeats(nbd.clients ?? [], ['nbd', 'clients'], 'commonName'),
    ...(nbd.clients && !nbd.tls?.caFile
      ? [{ path: ['nbd', 'clients'], message: 'needs nbd.tls.caFile to tell clients apart' }]
      : []),
  ];
}

export function deviceMistakes(device: DeviceConfig, stateDir: string): Mistake[] {
  const mistakes: Mistake[] = [];
  if (device.size === undefined && !bringsOwnSize(device, stateDir)) {
    mistakes.push({ path: ['size'], message: 'is missing; only an image in a file that exists brings its own' });
  }
  try {
    if (device.backing?.type === 'redis') plainRedisOptions(redisOptionsOf(device.backing));
  } catch (error) {
    mistakes.push({ path: ['backing', 'nodes'], message: `is not valid. ${messageOf(error)}` });
  }
  return [...mistakes, ...socketMistakes(device.sockets ?? {})];
}

/** Takes whole paths. */
export function socketMistakes(sockets: SocketsConfig): Mistake[] {
  return SOCKET_KINDS.flatMap((kind) => {
    const path = sockets[kind];
    const message = path && (lengthMistake(path) ?? (kind === 'vhostUser' && whyUnsupported()));
    return message ? { path: ['sockets', kind], message } : [];
  });
}

function lengthMistake(path: string): string | undefined {
  const pathBytes = Buffer.byteLength(path);
  if (pathBytes <= MAX_SOCKET_PATH_BYTES) return undefined;
  return `is too long for a socket: ${path} has ${pathBytes} bytes, where at most ${MAX_SOCKET_PATH_BYTES} fit`;
}

/** Finds the devices' sockets whose path another key has taken. */
function socketClashes({ devices, http, nbd }: Pick<Config, 'devices' | 'http' | 'nbd'>): Mistake[] {
  const owners = new Map<string, KeyPath>(nbd.listen.map(({ address }, index) => [address, ['nbd', 'listen', index]]));
  owners.set(http.listen, ['http', 'listen']);
  return devices.flatMap(({ sockets = {} }, index) =>
    SOCKET_KINDS.flatMap((kind) => {
      const socket = sockets[kind];
      if (socket === undefined) return [];
      const path = ['devices', index, 'sockets', kind];
      const address = formatAddress({ path: socket });
      const owner = owners.get(address);
      owners.set(address, owner ?? path);
      return owner ? { path, message: `is ${socket}, as in ${keyName(owner)}` } : [];
    }),
  );
}

/** @param existing the paths of the cgroups that the cache has already */
export function cgroupCountMistakes(
  { cgroups, devices }: Pick<Config, 'cgroups' | 'devices'>,
  existing: readonly string[] = ['/'],
): Mistake[] {
  const paths = new Set(existing);
  for (const wanted of [...cgroups.map(({ path }) => path), ...devices.map(({ cgroup }) => cgroup)]) {
    for (let path = wanted ?? ''; path !== ''; path = path.slice(0, path.lastIndexOf('/'))) paths.add(path);
  }
  const message = `come to ${paths.size} with their ancestors; there can be at most ${LIMITS.cgroups}`;
  return paths.size > LIMITS.cgroups ? [{ path: ['cgroups'], message }] : [];
}

export function usesTls(listener: NbdListenerConfig, nbd: NbdConfig): boolean {
  return listener.tls ?? (nbd.tls !== undefined && !listener.address.startsWith('unix:'));
}

function levelMistakes({ compressor = 'lz4', level, recompression }: PoolConfig): Mistake[] {
  const mistakes = (algo: CodecName, chosen: number | undefined, path: KeyPath): Mistake[] => {
    const { least, most } = LEVELS[algo];
    if (chosen === undefined || (chosen >= least && chosen <= most)) return [];
    return [{ path: [...path, 'level'], message: `must be from ${least} to ${most} for ${algo}, not ${chosen}` }];
  };
  const secondaries = recompression?.codecs ?? [];
  return [
    ...mistakes(compressor, level, []),
    ...secondaries.flatMap((codec, index) => mistakes(codec.algo, codec.level, ['recompression', 'codecs', index])),
  ];
}

function listenerMistakes(listener: NbdListenerConfig, nbd: NbdConfig): Mistake[] {
  if (listener.tls && !nbd.tls) return [{ path: ['tls'], message: 'needs a certificate and a key in nbd.tls' }];
  if (usesTls(listener, nbd) || nbd.allowInsecure || isLocal(parseAddress(listener.address) as Address)) return [];
  const risk = `would let anybody who reaches ${listener.address} read and change the pages`;
  return [{ path: [], message: `${risk}; set nbd.tls, or nbd.allowInsecure: true on a network that you trust` }];
}

function within(parent: KeyPath, mistakes: readonly Mistake[]): Mistake[] {
  return mistakes.map(({ path, message }) => ({ path: [...parent, ...path], message }));
}

/** Finds the items of `list` that have the same value for `key` as an earlier one. */
function repeats<T>(items: readonly T[], list: KeyPath, key: keyof T & string): Mistake[] {
  const firstIndexes = new Map<unknown, number>();
  return items.flatMap(({ [key]: value }, index) => {
    const first = firstIndexes.get(value) ?? index;
    firstIndexes.set(value, first);
    if (value === undefined || first === index) return [];
    return { path: [...list, index, ...key.split('.')], message: `is ${value}, as in ${keyName([...list, first])}` };
  });
}
