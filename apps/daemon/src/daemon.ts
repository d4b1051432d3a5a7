import type { DynamicModule } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter, type NestExpressApplication } from '@nestjs/platform-express';
import type { NextFunction, Request, Response } from 'express';
import type { DeviceView, PoolView } from '#client/api';
import { withFileThread } from '#backing';
import { messageOf } from '#system';
import { AppModule } from './app.module.js';
import { createCache } from './cache/create-cache.js';
import { CgroupFollower } from './cgroups/cgroup-follower.js';
import { CgroupsService } from './cgroups/cgroups.service.js';
import type { LoadedConfig } from './config/load-config.js';
import { ConnectionLimits } from './connections/connection-limits.js';
import { DeviceOpener, UnsavedPages } from './devices/device-opener.js';
import { DeviceSockets } from './devices/device-sockets.js';
import { DevicesService } from './devices/devices.service.js';
import { isMemoryLocked } from './host/memory-lock.js';
import { lockSharedMemory } from './host/shared-lock.js';
import { HttpListener } from './http/http-listener.js';
import { serveOpenApi } from './http/openapi.js';
import type { Logger } from './log/logger.js';
import { PoolService } from './pool/pool.service.js';
import { Certificates } from './reload/certificates.js';
import { Reloader } from './reload/reloader.js';
import { Restarter } from './restart/restarter.js';
import { Announcer } from './state/announcer.js';
import { Settings } from './state/settings.js';
import { StateFolder } from './state/state-folder.js';
import { NbdService, type NbdEndpoint } from './transports/nbd.service.js';
import { VhostUserService } from './transports/vhost-user.service.js';

/** What a daemon offers once it has started. */
export interface Started {
  readonly url: string;
  readonly nbd: readonly NbdEndpoint[];
  readonly pool: PoolView;
  readonly devices: readonly DeviceView[];
  readonly reloader: Reloader;
  readonly restarter: Restarter;
}

/** Starts the parts in order, and closes those that have started in the opposite order. */
export class Daemon {
  private readonly parts: { close(): Promise<unknown> }[] = [];
  private opener: DeviceOpener | undefined;
  private staysInMemory = false;

  constructor(private readonly logger: Logger) {}

  /** If this throws, `stop` must still be called. */
  async start(loaded: LoadedConfig): Promise<Started> {
    const { config } = loaded;
    const { logger } = this;
    const folder = await StateFolder.open(config.stateDir);
    this.parts.push(folder);
    const settings = await Settings.load(folder, config, loaded.drivers, logger);
    const cache = createCache(loaded, settings, logger);
    this.parts.push(settings, { close: () => this.opener?.close(this.staysInMemory) ?? cache.close() });
    const { path: sharedPath } = cache.sharedMemory();
    if (isMemoryLocked() && sharedPath !== null) lockSharedMemory(sharedPath);

    const app = await createApp(AppModule.forRoot(loaded, { folder, settings, cache }, logger));
    const opener = app.get(DeviceOpener);
    this.opener = opener;
    this.parts.push(app);
    app.get(CgroupsService).apply(settings.current.cgroups);
    await app.get(CgroupFollower).start();
    const hasFiles = settings.current.devices.some(({ backing }) => backing && backing.type !== 'redis');
    await (hasFiles ? withFileThread(() => opener.openAll()) : opener.openAll());

    this.parts.push(app.get(NbdService).server);
    const nbd = await app.get(NbdService).listen();
    this.parts.push(app.get(VhostUserService), app.get(DeviceSockets));
    const makers = { nbd: app.get(NbdService), vhostUser: app.get(VhostUserService) };
    await app.get(DeviceSockets).start(makers, settings.current.devices);
    const express = app.getHttpAdapter().getInstance();
    const http = await HttpListener.start(config.http, express, app.get(ConnectionLimits).http, logger);
    this.parts.push(http);
    const announcer = new Announcer(folder.file('whereabouts'), logger);
    this.parts.push(announcer);
    const fixed = { version: 1, pid: process.pid, url: http.url, nbd: nbd.map(({ address }) => address) } as const;
    const announce = (certFile: string | undefined): Promise<void> =>
      announcer.announce({ ...fixed, certFile, certificate: http.certificate });
    await announce(config.http.tls?.certFile);
    app.get(Reloader).certificates = new Certificates(config, http, makers.nbd.server, announce, logger);
    const [pool, devices] = [app.get(PoolService).describe(), app.get(DevicesService).list()];
    return { url: http.url, nbd, pool, devices, reloader: app.get(Reloader), restarter: app.get(Restarter) };
  }

  /** Whether pages wait in shared memory for a device that was not opened. */
  get hasWaitingPages(): boolean {
    return (this.opener?.waitingDevices.length ?? 0) > 0;
  }

  /** Closes every part, even if some fail, and tells whether all went well. */
  async stop(staysInMemory = false): Promise<boolean> {
    this.staysInMemory = staysInMemory;
    let isWell = true;
    for (const part of this.parts.splice(0).reverse()) {
      await part.close().catch((error: unknown) => {
        isWell = false;
        if (error instanceof UnsavedPages) this.logger.fatal(error.message);
        else this.logger.error(`While stopping: ${messageOf(error)}`);
      });
    }
    return isWell;
  }
}

async function createApp(root: DynamicModule): Promise<NestExpressApplication> {
  const options = { logger: false, bodyParser: false, abortOnError: false } as const;
  const app = await NestFactory.create<NestExpressApplication>(root, new ExpressAdapter(), options);
  app.disable('x-powered-by').disable('etag');
  app.use((_: Request, response: Response, next: NextFunction) => {
    response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
    next();
  });
  serveOpenApi(app);
  return app.init();
}
