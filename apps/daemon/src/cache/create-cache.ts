import { existsSync, realpathSync } from 'node:fs';
import { messageOf } from '#system';
import { Zswap } from '#zswap';
import { sharedFolderOf } from '#zswap/internal';
import { poolSettings } from '../config/cache-settings.js';
import type { LoadedConfig } from '../config/load-config.js';
import { checkPoolFits, limitWarnings } from '../host/process-limits.js';
import type { Logger } from '../log/logger.js';
import { writeOwnerNote } from '../shared-memory/owner-note.js';
import type { Settings } from '../state/settings.js';
import { COMMAND } from '../text/command.js';

/** Makes the cache, with what the last process left in shared memory. */
export function createCache({ config, drivers }: LoadedConfig, settings: Settings, logger: Logger): Zswap {
  const { sharedMemory, stateDir, encryption } = config;
  const { current, instanceId } = settings;
  const pool = poolSettings(current.pool, drivers);
  checkPoolFits(pool.maxBytes);
  for (const warning of limitWarnings(pool.maxBytes)) logger.warn(warning);
  // A copy of a state folder has the same id, and a folder that is made anew has the same path.
  const sharedMemoryKey = `${instanceId} ${realpathSync(stateDir)}`;
  const cache = new Zswap({
    ...pool,
    instanceId,
    sharedMemory,
    sharedMemoryKey,
    encryption,
    storesMayWait: true,
    holdsHostSwap: config.lockMemory,
    otherDrivers: drivers.list(),
    log: (level, text) => logger[level](text),
  });

  const { path } = cache.sharedMemory();
  const usualPath = sharedFolderOf('auto', sharedMemoryKey);
  if (path !== usualPath && existsSync(usualPath)) {
    const advice = `Start with sharedMemory: auto to use it, or free it with "${COMMAND} shared-memory free"`;
    logger.warn(`An earlier run has left shared memory in ${usualPath}. ${advice}`);
  }
  try {
    if (path !== null) writeOwnerNote(path, stateDir);
  } catch (error) {
    logger.warn(`"${COMMAND} shared-memory" will not know whose ${path} is: ${messageOf(error)}`);
  }
  return cache;
}
