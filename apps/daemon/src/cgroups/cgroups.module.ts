import { Module } from '@nestjs/common';
import { CgroupFollower } from './cgroup-follower.js';
import { CgroupsController } from './cgroups.controller.js';
import { CgroupsService } from './cgroups.service.js';

@Module({ controllers: [CgroupsController], providers: [CgroupFollower, CgroupsService], exports: [CgroupsService] })
export class CgroupsModule {}
