import type { Provider } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter, type NestExpressApplication } from '@nestjs/platform-express';
import type { NextFunction, Request, Response } from 'express';
import 'reflect-metadata';
import { messageOf } from '#system';
import { DriverRegistry } from '#zpool/internal';
import { Zswap } from '#zswap';
import { AppModule } from './app.module.js';
import { CgroupFollower } from './cgroups/cgroup-follower.js';
import { CgroupsService } from './cgroups/cgroups.service.js';
import { poolSettings } from './config/cache-settings.js';
import { CONFIG, type Config } from './config/config.js';
import type { LoadedConfig } from './config/load-config.js';
import { Reloader } from './config/reloader.js';
import { DevicesService } from './devices/devices.service.js';
import { Tokens } from './http/access.js';
import { HttpListener } from './http/http-listener.js';
import { serveOpenApi } from './http/openapi.js';
import { LOGGER, type Logger } from './logger.js';
import { NbdService, type NbdEndpoint } from './nbd/nbd.service.js';
import { Settings } from './state/settings.js';
import { StateFolder } from './state/state-folder.js';

/** What a daemon offers once it has started. */
export interface Started {
  readonly url: string;
  readonly nbd: readonly NbdEndpoint[];
  readonly cache: Zswap;
}

/** Starts the parts in order, and stops those that have started in the opposite one. */
export class Daemon {
  private readonly stopSteps: (() => Promise<unknown>)[] = [];
  private reloader: Reloader | undefined;

  constructor(private readonly logger: Logger) {}

  /** If this throws, `stop` must still be called. */
  async start(loaded: LoadedConfig): Promise<Started> {
    const { config, drivers } = loaded;
    const { logger } = this;
    const folder = await StateFolder.open(config.stateDir);
    this.stopSteps.push(() => folder.close());
    const settings = await Settings.load(folder.file('settings'), loaded, logger);
    this.stopSteps.push(() => settings.close());
    const cache = new Zswap({
      ...poolSettings(settings.current.pool, drivers),
      instanceId: settings.instanceId,
      log: (level, message) => logger[level](message),
    });
    this.stopSteps.push(() => cache.close());

    const app = await createApp([
      { provide: CONFIG, useValue: config },
      { provide: LOGGER, useValue: logger },
      { provide: DriverRegistry, useValue: drivers },
      { provide: StateFolder, useValue: folder },
      { provide: Settings, useValue: settings },
      { provide: Zswap, useValue: cache },
      { provide: Tokens, useValue: await readTokens(folder) },
    ]);
    this.stopSteps.push(() => app.close());
    app.get(CgroupsService).apply(settings.current.cgroups);
    await app.get(CgroupFollower).start();
    await app.get(DevicesService).openAll();
    this.reloader = app.get(Reloader);

    this.stopSteps.push(() => app.get(NbdService).server.close());
    const nbd = await app.get(NbdService).listen();
    const http = await HttpListener.start(config.http, app.getHttpAdapter().getInstance(), (error) =>
      logger.error(error.message),
    );
    this.stopSteps.push(() => http.close());
    const addresses = nbd.map(({ address }) => address);
    await folder
      .announce({ version: 1, pid: process.pid, url: http.url, certFile: config.http.tls?.certFile, nbd: addresses })
      .catch((error: unknown) => logger.warn(`The command line will need --url: ${messageOf(error)}`));
    return { url: http.url, nbd, cache };
  }

  async reload(config: Config): Promise<void> {
    await this.reloader?.reload(config);
  }

  /** Goes through every step, whichever fail, and returns what went wrong. */
  async stop(): Promise<string[]> {
    const failures: string[] = [];
    for (const step of this.stopSteps.splice(0).reverse())
      await step().catch((error: unknown) => failures.push(messageOf(error)));
    return failures;
  }
}

async function readTokens(folder: StateFolder): Promise<Tokens> {
  return new Tokens(
    process.env.ZSWAPD_TOKEN?.trim() || (await folder.token('token')),
    process.env.ZSWAPD_READ_TOKEN?.trim() || (await folder.token('readToken')),
  );
}

async function createApp(foundations: Provider[]): Promise<NestExpressApplication> {
  const options = { logger: false, bodyParser: false, abortOnError: false } as const;
  const app = await NestFactory.create<NestExpressApplication>(
    AppModule.on(foundations),
    new ExpressAdapter(),
    options,
  );
  app.disable('x-powered-by').disable('etag');
  app.use((_: Request, response: Response, next: NextFunction) => {
    response.setHeader('Cache-Control', 'no-store').setHeader('X-Content-Type-Options', 'nosniff');
    next();
  });
  serveOpenApi(app);
  return app.init();
}
