// Mistakes that show only when several keys are read together.
import { existsSync } from 'node:fs';
import { LEVELS } from '#zswap/internal';
import type { CodecName } from '#zswap';
import { isLocal, parseAddress, type Address } from './addresses.js';
import type { KeyPath, Mistake } from './check.js';
import { backingPathOf, type Config } from './config.js';
import type { DeviceConfig, NbdConfig, NbdListenerConfig, PoolConfig } from './schema.js';

export function inconsistencies({ pool, cgroups, devices, nbd, stateDir }: Config): Mistake[] {
  return [
    ...levelMistakes(pool).map(({ path, message }) => ({ path: ['pool', ...path], message })),
    ...repeats(
      cgroups.map(({ path }) => path),
      (index) => ['cgroups', index, 'path'],
    ),
    ...repeats(
      devices.map(({ name }) => name),
      (index) => ['devices', index, 'name'],
    ),
    ...repeats(
      devices.map((device) => backingPathOf(device, stateDir)),
      (index) => ['devices', index, 'backing', 'path'],
    ),
    ...repeats(nbd.clients?.map(({ commonName }) => commonName) ?? [], (index) => [
      'nbd',
      'clients',
      index,
      'commonName',
    ]),
    ...devices.flatMap((device, index) => sizeMistakes(device, stateDir, ['devices', index])),
    ...nbd.listen.flatMap((listener, index) => listenerMistakes(listener, nbd, ['nbd', 'listen', index])),
    ...(nbd.clients && !nbd.tls?.caFile
      ? [{ path: ['nbd', 'clients'], message: 'needs nbd.tls.caFile to tell clients apart' }]
      : []),
  ];
}

export function sizeMistakes(device: DeviceConfig, stateDir: string, path: KeyPath): Mistake[] {
  if (device.size !== undefined) return [];
  if (device.backing?.type === 'image' && existsSync(backingPathOf(device, stateDir) as string)) return [];
  return [{ path: [...path, 'size'], message: 'is missing; only an image that exists brings its own' }];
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

function listenerMistakes(listener: NbdListenerConfig, nbd: NbdConfig, path: KeyPath): Mistake[] {
  if (listener.tls && !nbd.tls)
    return [{ path: [...path, 'tls'], message: 'needs a certificate and a key in nbd.tls' }];
  if (usesTls(listener, nbd) || nbd.allowInsecure || isLocal(parseAddress(listener.address) as Address)) return [];
  const risk = `would let anybody who reaches ${listener.address} read and change the pages`;
  return [{ path, message: `${risk}; set nbd.tls, or nbd.allowInsecure: true on a network that you trust` }];
}

function repeats(values: readonly (string | undefined)[], pathOf: (index: number) => KeyPath): Mistake[] {
  const seen = new Set<string>();
  return values.flatMap((value, index) => {
    if (value === undefined) return [];
    if (seen.has(value)) return [{ path: pathOf(index), message: `repeats ${value}, which an earlier item has` }];
    seen.add(value);
    return [];
  });
}
