import { createBackingStore } from '#backing';
import {
  bootId,
  messageOf,
  NoMemoryError,
  spareMemory,
  systemClock,
  systemFiles,
  usableMemoryBytes,
  type SharedMemory,
} from '#system';
import type { AnyDriver } from '#zpool';
import { assertDriver } from '#zpool/internal';
import type { Shared } from '../catalog.js';
import { checkWhole } from '../checks.js';
import { resolveEncryption, type EncryptionOptions } from '../cipher/encryption.js';
import { WorkerLanes } from '../codecs/worker-lanes.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { RECOMPRESSION_DEFAULTS, resolveSettings } from '../policy/recompression-settings.js';
import { emptyLayout, openSharedFolder, prepareLayout } from '../saved-state/shared-layout.js';
import { Core, type Environment } from './core.js';
import { checkDedup, checkKeepFree, resolveRecipe, type PoolSettings } from './pool-settings.js';

export interface CoreOptions extends PoolSettings {
  readonly driver: AnyDriver;
  /** Sets this cache apart in a shared Redis and in shared memory. Pass the same one again to find its pages. */
  readonly instanceId?: string;
  /**
   * Where the pool lives so that it outlasts the process: a folder on a tmpfs, or `auto` for /dev/shm if that has room,
   * which needs an `instanceId`. Default: `off`.
   */
  readonly sharedMemory?: string;
  /** The drivers besides `driver` that a killed process may have left pages with. */
  readonly otherDrivers?: readonly AnyDriver[];
  /** Encrypts all that goes to swap files, Redis and state files. Images and shared memory stay plain. */
  readonly encryption?: EncryptionOptions;
  /** @internal Names the folder, in the place of `instanceId`. */
  readonly sharedMemoryKey?: string;
  /** @internal The host swaps to this cache. It is then short of memory as a rule, and only cgroups are watched. */
  readonly holdsHostSwap?: boolean;
  /** @internal Lets a store wait for recompression on another thread, rather than do all of it in its call. */
  readonly storesMayWait?: boolean;
  /** @internal With one, `tick` is the caller's to call. */
  readonly environment?: Environment;
}

/** Builds the cache's parts, with what a killed process left. `whyUnshared` is set if `auto` found no place. */
export function startCore(options: CoreOptions, log: Log): { core: Core; whyUnshared?: string } {
  const { driver, otherDrivers = [], environment = systemEnvironment(options) } = options;
  assertDriver(driver);
  const recipe = resolveRecipe(options, { driver, driverOptions: {}, codec: { algo: 'lz4', level: 1 } }, log);
  const maxBytes = checkWhole('maxBytes', options.maxBytes ?? Math.floor(usableMemoryBytes() / 5), 0, Infinity);
  const recompression = resolveSettings(options.recompression ?? {}, RECOMPRESSION_DEFAULTS, log);
  checkWhole('acceptThresholdPercent', options.acceptThresholdPercent ?? 0, 0, 100);
  const dedup = checkDedup(options.dedup ?? false);
  const keepFreeBytes = checkKeepFree(options.keepFreeBytes ?? 'auto');
  const encryption = resolveEncryption(options.encryption);
  const build = (shared?: Shared): Core => {
    const core = new Core(maxBytes, recompression, environment, log, shared, encryption);
    core.dedup.switchTo(dedup);
    core.relief.storesMayWait = options.storesMayWait ?? false;
    core.shrinker.change(keepFreeBytes);
    if (shared) core.recover(shared, [driver, ...otherDrivers]);
    core.pools.switchTo(recipe);
    return core;
  };

  const memory = environment.sharedMemory ?? openMemory(options, maxBytes);
  if (typeof memory !== 'object') return { core: build(), whyUnshared: memory };
  const wasEmpty = memory.names().length === 0;
  try {
    return { core: build(prepareLayout(memory, environment.bootId, encryption?.key)) };
  } catch (cause) {
    if (wasEmpty) emptyLayout(memory);
    memory.close();
    if (wasEmpty && options.sharedMemory === 'auto' && cause instanceof NoMemoryError) {
      return { core: build(), whyUnshared: cause.message };
    }
    if (cause instanceof ZswapError) throw cause;
    const message = `Cannot use the shared memory in ${memory.path}: ${messageOf(cause)}`;
    throw new ZswapError('bad_state_file', wasEmpty ? message : `${message}. Its pages stay there`, { cause });
  }
}

function openMemory(options: CoreOptions, maxBytes: number): SharedMemory | string | undefined {
  const { sharedMemory = 'off', instanceId, sharedMemoryKey = instanceId } = options;
  if (sharedMemory === 'off') return undefined;
  if (typeof sharedMemory !== 'string' || sharedMemory === '') {
    throw new ZswapError(
      'invalid_argument',
      `sharedMemory must be auto, off or a folder, not ${JSON.stringify(sharedMemory)}`,
    );
  }
  if (sharedMemory === 'auto' && sharedMemoryKey === undefined) {
    throw new ZswapError(
      'invalid_argument',
      'sharedMemory: auto needs an instanceId, by which the next start finds it',
    );
  }
  return openSharedFolder(sharedMemory, sharedMemoryKey ?? '', maxBytes);
}

function systemEnvironment({ holdsHostSwap }: CoreOptions): Environment {
  return {
    clock: systemClock,
    files: systemFiles,
    lanes: new WorkerLanes(),
    createStore: createBackingStore,
    bootId: bootId(),
    spareMemory: () => spareMemory().filter(({ cgroup }) => cgroup !== undefined || !holdsHostSwap),
  };
}
