import { Module } from '@nestjs/common';
import { CgroupsModule } from '../cgroups/cgroups.module.js';
import { DevicesModule } from '../devices/devices.module.js';
import { PoolModule } from '../pool/pool.module.js';
import { DeviceReload } from './device-reload.js';
import { Reloader } from './reloader.js';

@Module({ imports: [CgroupsModule, DevicesModule, PoolModule], providers: [DeviceReload, Reloader] })
export class ReloadModule {}
