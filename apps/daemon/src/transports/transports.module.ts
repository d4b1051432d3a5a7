import { Module } from '@nestjs/common';
import { ConnectionsModule } from '../connections/connections.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { NbdService } from './nbd.service.js';
import { VhostUserService } from './vhost-user.service.js';

@Module({
  imports: [ConnectionsModule, DevicesModule, LatenciesModule],
  providers: [NbdService, VhostUserService],
  exports: [NbdService, VhostUserService],
})
export class TransportsModule {}
