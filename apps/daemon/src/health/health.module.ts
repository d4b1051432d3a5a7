import { Module } from '@nestjs/common';
import { DevicesModule } from '../devices/devices.module.js';
import { HealthController } from './health.controller.js';

@Module({ imports: [DevicesModule], controllers: [HealthController] })
export class HealthModule {}
