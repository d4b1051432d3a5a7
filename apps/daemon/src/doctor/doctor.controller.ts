import { Controller, Get } from '@nestjs/common';
import type { DoctorView } from '#client/api';
import { AdminApi, Does } from '../http/openapi.js';
import { DoctorService } from './doctor.service.js';

@Controller('v1/doctor')
@AdminApi('doctor')
export class DoctorController {
  constructor(private readonly doctor: DoctorService) {}

  @Get()
  @Does('Check the daemon and its host, and give the remedy for each finding')
  examine(): Promise<DoctorView> {
    return this.doctor.examine();
  }
}
