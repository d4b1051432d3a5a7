// A Redis store may be named by a URL. The daemon keeps it taken apart, so that a password is only ever in `password`.
import { plainRedisOptions, type BackingOptions } from '#backing';
import { plainCopy } from './config.js';
import type { BackingConfig, DeviceConfig, RedisConfig } from './schema.js';

type RedisOptions = Extract<BackingOptions, { type: 'redis' }>;

export function redisOptionsOf(backing: RedisConfig): RedisOptions {
  return { ...backing, tls: backing.tls?.enabled === false ? false : backing.tls };
}

/** A store with a mistake stays as it is, for `deviceMistakes` to report. */
export function withoutUrls(backing: BackingConfig): BackingConfig {
  if (backing.type !== 'redis') return backing;
  try {
    const { nodes, tls, ...rest } = plainRedisOptions(redisOptionsOf(backing));
    return plainCopy({ ...rest, nodes: [...nodes], tls: tls === true ? { enabled: true } : backing.tls });
  } catch {
    return backing;
  }
}

export function passwordFilesOf(devices: readonly DeviceConfig[]): string[] {
  return devices.flatMap(({ backing }) => (backing?.type === 'redis' && backing.passwordFile) || []);
}
