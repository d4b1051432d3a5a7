import { Module } from '@nestjs/common';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { DeviceClients } from './device-clients.js';
import { DeviceOpener } from './device-opener.js';
import { DeviceSizes } from './device-sizes.js';
import { DeviceSockets } from './device-sockets.js';
import { DevicesController } from './devices.controller.js';
import { DevicesService } from './devices.service.js';
import { PageTraffic } from './page-traffic.js';
import { PagesController } from './pages.controller.js';
import { SocketPaths } from './socket-paths.js';

@Module({
  imports: [LatenciesModule],
  controllers: [PagesController, DevicesController],
  providers: [DeviceClients, DeviceOpener, DeviceSizes, DeviceSockets, DevicesService, PageTraffic, SocketPaths],
  exports: [DeviceClients, DeviceOpener, DeviceSizes, DeviceSockets, DevicesService],
})
export class DevicesModule {}
