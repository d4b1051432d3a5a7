import { Module } from '@nestjs/common';
import { DevicesModule } from '../devices/devices.module.js';
import { LatenciesModule } from '../latencies/latencies.module.js';
import { NbdService } from './nbd.service.js';

@Module({ imports: [DevicesModule, LatenciesModule], providers: [NbdService], exports: [NbdService] })
export class TransportsModule {}
