import { Module } from '@nestjs/common';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { DeviceClients } from './device-clients.js';
import { DeviceOpener } from './device-opener.js';
import { DeviceSizes } from './device-sizes.js';
import { DevicesController } from './devices.controller.js';
import { DevicesService } from './devices.service.js';
import { PageTraffic } from './page-traffic.js';
import { PagesController } from './pages.controller.js';

@Module({
  imports: [LatenciesModule],
  controllers: [PagesController, DevicesController],
  providers: [DeviceClients, DeviceOpener, DeviceSizes, DevicesService, PageTraffic],
  exports: [DeviceClients, DevicesService],
})
export class DevicesModule {}
