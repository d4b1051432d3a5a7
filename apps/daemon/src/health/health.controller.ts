import { Controller, Get } from '@nestjs/common';
import type { HealthView } from '#client/api';
import { Zswap } from '#zswap';
import { stateOf } from '../devices/devices.service.js';
import { Open } from '../http/access.js';
import { Does } from '../http/openapi.js';

@Controller('healthz')
@Open()
export class HealthController {
  constructor(private readonly cache: Zswap) {}

  // HTTP starts last, so any answer means that all listeners are up. The status is 200 even with a device in trouble:
  // an error would make a supervisor restart the daemon, which helps no device.
  @Get()
  @Does('Tell that all listeners are up, and which devices are not well')
  health(): HealthView {
    const states = this.cache.devices().map((device) => ({ name: device.name, state: stateOf(device) }));
    const devices = states.filter(({ state }) => state !== 'ok');
    return { status: devices.length > 0 ? 'degraded' : 'ok', devices };
  }
}
