import { Module } from '@nestjs/common';
import { CacheModule } from '../cache/cache.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { TransportsModule } from '../transports/transports.module.js';
import { MetricsController } from './metrics.controller.js';
import { Scraper } from './scraper.js';

@Module({
  imports: [CacheModule, DevicesModule, LatenciesModule, TransportsModule],
  controllers: [MetricsController],
  providers: [Scraper],
})
export class MetricsModule {}
