import { Controller, Delete, Get, Param, Post, Put } from '@nestjs/common';
import type { CgroupView } from '#client/api';
import { Zswap } from '#zswap';
import { CgroupLimits } from '../config/schema.js';
import { JsonBody } from '../http/inputs.js';
import { AdminApi, Does } from '../http/openapi.js';
import { Optional } from '../values/fields.js';
import { bytesOf, memory, orWord, type Amount } from '../values/value-types.js';
import { CgroupsService } from './cgroups.service.js';

class ReclaimCommand {
  /** Compressed bytes. Default: all that can go. */
  @Optional(orWord(memory, 'max')) size?: Amount;
}

@Controller('v1/cgroups')
@AdminApi('cgroups')
export class CgroupsController {
  constructor(
    private readonly cgroups: CgroupsService,
    private readonly cache: Zswap,
  ) {}

  @Get()
  @Does('List the cgroups, parents first')
  list(): CgroupView[] {
    return this.cgroups.list();
  }

  @Get(':path')
  @Does('Show a cgroup; its path is percent-encoded')
  describe(@Param('path') path: string): CgroupView {
    return this.cgroups.describe(path);
  }

  @Put(':path')
  @Does('Make a cgroup or change its limits')
  set(@Param('path') path: string, @JsonBody(CgroupLimits) limits: CgroupLimits): Promise<CgroupView> {
    return this.cgroups.set(path, limits);
  }

  @Delete(':path')
  @Does('Remove a cgroup; its parent takes over its pages', 204)
  remove(@Param('path') path: string): Promise<void> {
    return this.cgroups.remove(path);
  }

  @Post(':path/reclaim')
  @Does("Write back the subtree's coldest pages")
  reclaim(
    @Param('path') path: string,
    @JsonBody(ReclaimCommand) command: ReclaimCommand,
  ): ReturnType<Zswap['reclaim']> {
    return this.cache.reclaim(path, bytesOf(command.size ?? 'max'));
  }
}
