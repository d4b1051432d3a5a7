import type { AnyDriver } from '#zpool';
import { checkWhole } from '../checks.js';
import type { CodecName } from '../codecs/codec.js';
import { resolveCodec } from '../codecs/codecs.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import type { DedupMode } from '../pages/deduplicator.js';
import type { RecompressionOptions } from '../policy/recompression-settings.js';
import type { KeepFree } from '../policy/shrinker.js';
import type { PoolRecipe } from '../pools/pool.js';

/** All of these can be changed while pages are stored. What is left out stays as it is. */
export interface PoolSettings {
  readonly driver?: AnyDriver;
  /** A new driver starts with none. */
  readonly driverOptions?: Readonly<Record<string, unknown>>;
  /** Default: lz4. */
  readonly compressor?: CodecName;
  /** A new compressor starts at its own default. */
  readonly level?: number;
  /** Default: a fifth of the memory that this process may use. */
  readonly maxBytes?: number;
  /** A pool that has reached its limit takes pages again when it has shrunk to this part of it. Default: 90. */
  readonly acceptThresholdPercent?: number;
  /**
   * The pool shrinks when the host or one of this process's cgroups has less memory available than this. 0 turns that
   * off. Default: `auto`, which is a twentieth of each, from 96 MiB to 1 GiB, but at most a quarter.
   */
  readonly keepFreeBytes?: number | 'auto';
  /** Default: off. */
  readonly dedup?: DedupMode;
  readonly recompression?: RecompressionOptions;
}

export function resolveRecipe(settings: PoolSettings, previous: PoolRecipe, log: Log): PoolRecipe {
  const { driver = previous.driver, compressor: algo = previous.codec.algo } = settings;
  const level = settings.level ?? (algo === previous.codec.algo ? previous.codec.level : undefined);
  return {
    driver,
    driverOptions: { ...(settings.driverOptions ?? (driver === previous.driver ? previous.driverOptions : {})) },
    codec: resolveCodec({ algo, level }, 'hot', log),
  };
}

export function checkKeepFree(keepFreeBytes: KeepFree): KeepFree {
  return keepFreeBytes === 'auto' ? 'auto' : checkWhole('keepFreeBytes', keepFreeBytes, 0, Number.MAX_SAFE_INTEGER);
}

export function checkDedup(mode: DedupMode): DedupMode {
  if ([false, true, 'global'].includes(mode)) return mode;
  throw new ZswapError('invalid_argument', `dedup must be true, false or "global", not ${String(mode)}`);
}
