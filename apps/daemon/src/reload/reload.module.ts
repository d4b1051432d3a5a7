import { Module } from '@nestjs/common';
import { CgroupsModule } from '../cgroups/cgroups.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { PoolModule } from '../pool/pool.module.js';
import { Reloader } from './reloader.js';

@Module({ imports: [CgroupsModule, DevicesModule, PoolModule], providers: [Reloader] })
export class ReloadModule {}
