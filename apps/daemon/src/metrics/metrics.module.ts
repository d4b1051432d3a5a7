import { Module } from '@nestjs/common';
import { DevicesModule } from '../devices/devices.module.js';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { TransportsModule } from '../transports/transports.module.js';
import { MetricsController } from './metrics.controller.js';
import { Scraper } from './scraper.js';

@Module({
  imports: [DevicesModule, LatenciesModule, TransportsModule],
  controllers: [MetricsController],
  providers: [Scraper],
})
export class MetricsModule {}
