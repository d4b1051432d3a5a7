import { Module, type DynamicModule, type Provider } from '@nestjs/common';
import { APP_FILTER, APP_GUARD } from '@nestjs/core';
import { CgroupFollower } from './cgroups/cgroup-follower.js';
import { CgroupsController } from './cgroups/cgroups.controller.js';
import { CgroupsService } from './cgroups/cgroups.service.js';
import { Reloader } from './config/reloader.js';
import { DashboardController } from './dashboard/dashboard.controller.js';
import { DeviceClients } from './devices/device-clients.js';
import { DevicesController } from './devices/devices.controller.js';
import { DevicesService } from './devices/devices.service.js';
import { PagesController } from './devices/pages.controller.js';
import { HealthController } from './health/health.controller.js';
import { Housekeeper } from './host/housekeeper.js';
import { TokenGuard } from './http/access.js';
import { PageTraffic } from './http/page-traffic.js';
import { ProblemFilter } from './http/problem-filter.js';
import { Latencies } from './metrics/latencies.js';
import { MetricsController } from './metrics/metrics.controller.js';
import { Scraper } from './metrics/scraper.js';
import { NbdService } from './nbd/nbd.service.js';
import { PoolController } from './pool/pool.controller.js';
import { PoolService } from './pool/pool.service.js';

@Module({
  controllers: [
    PagesController,
    DevicesController,
    CgroupsController,
    PoolController,
    MetricsController,
    HealthController,
    DashboardController,
  ],
  providers: [
    { provide: APP_GUARD, useClass: TokenGuard },
    { provide: APP_FILTER, useClass: ProblemFilter },
    CgroupFollower,
    CgroupsService,
    DeviceClients,
    DevicesService,
    Housekeeper,
    Latencies,
    NbdService,
    PageTraffic,
    PoolService,
    Reloader,
    Scraper,
  ],
})
export class AppModule {
  /** @param foundations what exists before Nest does: the cache, the config, the state folder and the logger */
  static on(foundations: Provider[]): DynamicModule {
    return { module: AppModule, providers: foundations };
  }
}
