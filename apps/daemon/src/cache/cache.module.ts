import { Global, Module } from '@nestjs/common';
import { DriverRegistry } from '#zpool/internal';
import { Zswap } from '#zswap';
import { poolSettings } from '../config/cache-settings.js';
import { checkPoolFits, limitWarnings } from '../host/process-limits.js';
import { LOGGER, type Logger } from '../log/logger.js';
import { Settings } from '../state/settings.js';
import { Housekeeper } from './housekeeper.js';

function createCache({ current, instanceId }: Settings, drivers: DriverRegistry, logger: Logger): Zswap {
  const pool = poolSettings(current.pool, drivers);
  checkPoolFits(pool.maxBytes);
  for (const warning of limitWarnings(pool.maxBytes)) logger.warn(warning);
  return new Zswap({ ...pool, instanceId, log: (level, text) => logger[level](text) });
}

@Global()
@Module({
  providers: [{ provide: Zswap, inject: [Settings, DriverRegistry, LOGGER], useFactory: createCache }, Housekeeper],
  exports: [Zswap],
})
export class CacheModule {}
