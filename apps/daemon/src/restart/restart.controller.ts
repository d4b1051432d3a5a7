import { Controller, Post } from '@nestjs/common';
import type { RestartView } from '#client/api';
import { JsonBody } from '../http/inputs.js';
import { AdminApi, Does } from '../http/openapi.js';
import { Optional } from '../values/fields.js';
import { flag } from '../values/value-types.js';
import { Restarter } from './restarter.js';

class RestartRequest {
  @Optional(flag) force?: boolean;
}

@Controller('v1/restart')
@AdminApi('daemon')
export class RestartController {
  constructor(private readonly restarter: Restarter) {}

  @Post()
  @Does('Replace the daemon by the installed version', 202)
  restart(@JsonBody(RestartRequest) { force = false }: RestartRequest): Promise<RestartView> {
    return this.restarter.restart(force);
  }
}
