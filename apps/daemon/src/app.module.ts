import { Module, type DynamicModule } from '@nestjs/common';
import { DriverRegistry } from '#zpool/internal';
import { CacheModule } from './cache/cache.module.js';
import { CgroupsModule } from './cgroups/cgroups.module.js';
import { CONFIG } from './config/config.js';
import type { LoadedConfig } from './config/load-config.js';
import { DashboardModule } from './dashboard/dashboard.module.js';
import { DevicesModule } from './devices/devices.module.js';
import { HealthModule } from './health/health.module.js';
import { HttpModule } from './http/http.module.js';
import { LOGGER, type Logger } from './log/logger.js';
import { MetricsModule } from './metrics/metrics.module.js';
import { PoolModule } from './pool/pool.module.js';
import { ReloadModule } from './reload/reload.module.js';
import { StateModule } from './state/state.module.js';
import { TransportsModule } from './transports/transports.module.js';

@Module({
  imports: [
    StateModule,
    CacheModule,
    HttpModule,
    DevicesModule,
    CgroupsModule,
    PoolModule,
    TransportsModule,
    MetricsModule,
    HealthModule,
    DashboardModule,
    ReloadModule,
  ],
})
export class AppModule {
  /** The config, its drivers and the logger are needed before Nest is loaded. Every module can inject them. */
  static forRoot({ config, drivers }: LoadedConfig, logger: Logger): DynamicModule {
    const providers = [
      { provide: CONFIG, useValue: config },
      { provide: DriverRegistry, useValue: drivers },
      { provide: LOGGER, useValue: logger },
    ];
    return { module: AppModule, global: true, providers, exports: providers };
  }
}
