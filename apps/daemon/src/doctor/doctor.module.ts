import { Module } from '@nestjs/common';
import { DevicesModule } from '../devices/devices.module.js';
import { DoctorController } from './doctor.controller.js';
import { DoctorService } from './doctor.service.js';

@Module({ imports: [DevicesModule], controllers: [DoctorController], providers: [DoctorService] })
export class DoctorModule {}
