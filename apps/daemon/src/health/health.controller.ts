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

  // HTTP is the last listener to start. Trouble is still 200, since a supervisor that restarted us would make it worse.
  @Get()
  @Does('Tell that all listeners are up, and which devices are not well')
  health(): HealthView {
    const states = this.cache.devices().map((device) => ({ name: device.name, state: stateOf(device) }));
    const devices = states.filter(({ state }) => state !== 'ok');
    return { status: devices.length > 0 ? 'degraded' : 'ok', devices };
  }
}
