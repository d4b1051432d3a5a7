import { Module } from '@nestjs/common';
import { CacheModule } from '../cache/cache.module.js';
import { CgroupsModule } from '../cgroups/cgroups.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { PoolModule } from '../pool/pool.module.js';
import { StateModule } from '../state/state.module.js';
import { Reloader } from './reloader.js';

@Module({ imports: [CacheModule, CgroupsModule, DevicesModule, PoolModule, StateModule], providers: [Reloader] })
export class ReloadModule {}
