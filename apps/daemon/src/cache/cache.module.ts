import { realpathSync } from 'node:fs';
import { Global, Module } from '@nestjs/common';
import { DriverRegistry } from '#zpool/internal';
import { Zswap } from '#zswap';
import { poolSettings } from '../config/cache-settings.js';
import { CONFIG, type Config } from '../config/config.js';
import { checkPoolFits, limitWarnings } from '../host/process-limits.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { StateFolder } from '../state/state-folder.js';
import { Housekeeper } from './housekeeper.js';

function createCache(
  { sharedMemory }: Config,
  { current, instanceId }: Settings,
  folder: StateFolder,
  drivers: DriverRegistry,
  logger: Logger,
): Zswap {
  const pool = poolSettings(current.pool, drivers);
  checkPoolFits(pool.maxBytes);
  for (const warning of limitWarnings(pool.maxBytes)) logger.warn(warning);
  // A copy of a state folder has the same id, and a folder that is made anew has the same path.
  const sharedMemoryKey = `${instanceId} ${realpathSync(folder.path)}`;
  return new Zswap({
    ...pool,
    instanceId,
    sharedMemory,
    sharedMemoryKey,
    otherDrivers: drivers.list(),
    log: (level, text) => logger[level](text),
  });
}

@Global()
@Module({
  providers: [
    { provide: Zswap, inject: [CONFIG, Settings, StateFolder, DriverRegistry, LOGGER], useFactory: createCache },
    Housekeeper,
  ],
  exports: [Zswap],
})
export class CacheModule {}
