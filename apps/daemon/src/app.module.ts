import { Module, type DynamicModule } from '@nestjs/common';
import { DriverRegistry } from '#zpool/internal';
import { Zswap } from '#zswap';
import { CacheModule } from './cache/cache.module.js';
import { CgroupsModule } from './cgroups/cgroups.module.js';
import { CONFIG } from './config/config.js';
import type { LoadedConfig } from './config/load-config.js';
import { DashboardModule } from './dashboard/dashboard.module.js';
import { DevicesModule } from './devices/devices.module.js';
import { DoctorModule } from './doctor/doctor.module.js';
import { HealthModule } from './health/health.module.js';
import { HttpModule } from './http/http.module.js';
import { LOGGER, type Logger } from './log/logger.js';
import { MetricsModule } from './metrics/metrics.module.js';
import { PoolModule } from './pool/pool.module.js';
import { ReloadModule } from './reload/reload.module.js';
import { RestartModule } from './restart/restart.module.js';
import { Settings } from './state/settings.js';
import { StateFolder } from './state/state-folder.js';
import { TransportsModule } from './transports/transports.module.js';

/** What is opened before Nest starts, so that it can be closed if Nest fails. */
export interface Foundation {
  readonly folder: StateFolder;
  readonly settings: Settings;
  readonly cache: Zswap;
}

@Module({
  imports: [
    CacheModule,
    HttpModule,
    DevicesModule,
    CgroupsModule,
    PoolModule,
    TransportsModule,
    MetricsModule,
    HealthModule,
    DoctorModule,
    DashboardModule,
    ReloadModule,
    RestartModule,
  ],
})
export class AppModule {
  /** Every module can inject what is given here. */
  static forRoot(
    { config, drivers }: LoadedConfig,
    { folder, settings, cache }: Foundation,
    logger: Logger,
  ): DynamicModule {
    const providers = [
      { provide: CONFIG, useValue: config },
      { provide: DriverRegistry, useValue: drivers },
      { provide: StateFolder, useValue: folder },
      { provide: Settings, useValue: settings },
      { provide: Zswap, useValue: cache },
      { provide: LOGGER, useValue: logger },
    ];
    return { module: AppModule, global: true, providers, exports: providers };
  }
}
