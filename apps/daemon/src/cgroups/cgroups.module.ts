import { Module } from '@nestjs/common';
import { CacheModule } from '../cache/cache.module.js';
import { StateModule } from '../state/state.module.js';
import { CgroupFollower } from './cgroup-follower.js';
import { CgroupsController } from './cgroups.controller.js';
import { CgroupsService } from './cgroups.service.js';

@Module({
  imports: [CacheModule, StateModule],
  controllers: [CgroupsController],
  providers: [CgroupFollower, CgroupsService],
  exports: [CgroupsService],
})
export class CgroupsModule {}
