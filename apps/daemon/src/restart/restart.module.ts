import { Module } from '@nestjs/common';
import { DevicesModule } from '../devices/devices.module.js';
import { RestartController } from './restart.controller.js';
import { Restarter } from './restarter.js';

@Module({ imports: [DevicesModule], controllers: [RestartController], providers: [Restarter] })
export class RestartModule {}
