import { Controller, Get } from '@nestjs/common';
import type { HealthView } from '#client/api';
import { DevicesService } from '../devices/devices.service.js';
import { Open } from '../http/access.js';
import { Does } from '../http/openapi.js';

@Controller('healthz')
@Open()
export class HealthController {
  constructor(private readonly devices: DevicesService) {}

  // HTTP starts last, so any answer means that all listeners are up. The status is 200 even with a device in trouble:
  // an error would make a supervisor restart the daemon, which helps no device.
  @Get()
  @Does('Tell that all listeners are up, and which devices are not well')
  health(): HealthView {
    const devices = this.devices.all().flatMap((device) => {
      // The cause may name a file or a server, so it is only for those who have a token.
      const { state } = this.devices.healthOf(device);
      return state === 'ok' ? [] : { name: device.name, state };
    });
    return { status: devices.length > 0 ? 'degraded' : 'ok', devices };
  }
}
