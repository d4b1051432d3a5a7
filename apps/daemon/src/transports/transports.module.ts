import { Module } from '@nestjs/common';
import { ConnectionsModule } from '../connections/connections.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { NbdService } from './nbd.service.js';

@Module({
  imports: [ConnectionsModule, DevicesModule, LatenciesModule],
  providers: [NbdService],
  exports: [NbdService],
})
export class TransportsModule {}
