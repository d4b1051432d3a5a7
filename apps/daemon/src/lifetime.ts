// The daemon's process from reading the config to its last line of output.
import { messageOf } from '#system';
import type { Flags } from './config/common-settings.js';
import { loadConfig } from './config/load-config.js';
import { plainHttpWarnings } from './config/warnings.js';
import type { Started } from './daemon.js';
import { prepareForHostSwap } from './host/host-swap.js';
import { explainLoadFailure, withoutFetch } from './host/loading.js';
import { notify } from './host/notify.js';
import type { Signals } from './host/signals.js';
import { createLogger, type Logger } from './log/logger.js';
import { outputDrained } from './log/standard-streams.js';
import { welcome } from './welcome.js';

/** How long the welcome waits for the log, so that the two are not mixed. */
const LOG_WAIT_MS = 100;

export async function live(flags: Flags, signals: Signals): Promise<boolean> {
  const loaded = await loadConfig(flags);
  const hostWarnings = loaded.config.lockMemory ? prepareForHostSwap() : [];
  // Nest is slow to load, and with lockMemory all that comes before this line runs twice.
  const { Daemon } = await withoutFetch(() => import('./daemon.js')).catch(explainLoadFailure);
  const logger = await createLogger(loaded.config.log);
  for (const warning of [...hostWarnings, ...plainHttpWarnings(loaded.config)]) logger.warn(warning);

  const daemon = new Daemon(logger);
  const starting = daemon.start(loaded);
  const stop = new StopRequest();
  let reloading: Promise<unknown> = starting.catch(() => stop.make({ isFailure: true }));
  signals.attach({
    onStop(signal) {
      logger.info(`${signal}: saving the pages, then stopping`);
      stop.make({ isFailure: false });
    },
    onReload() {
      reloading = reloading.then(() => (stop.isMade ? undefined : reload(starting, flags, logger)));
    },
    onIgnored: (signal) => logger.warn(`${signal} is ignored; SIGTERM stops the daemon, and SIGHUP reloads its config`),
  });
  process.on('uncaughtException', (error) => {
    logger.fatal({ err: error }, 'An internal error: saving the pages, then stopping');
    stop.make({ isFailure: true });
  });

  const started = await starting.catch((error: unknown) => logger.error(`Cannot start: ${messageOf(error)}`));
  if (started && !stop.isMade) {
    logger.info({ url: started.url, nbd: started.nbd.map(({ address }) => address) }, 'Ready');
    await outputDrained(LOG_WAIT_MS);
    process.stdout.write(welcome(loaded.config, started));
    notify('READY', logger);
    await stop.made;
    notify('STOPPING', logger);
  }
  const isWell = (await daemon.stop()) && !stop.isFailure;
  if (isWell) logger.info('Stopped; every page is saved');
  await outputDrained();
  return isWell;
}

/** Comes from a signal, a failed start or a bug. In each case the pages are then saved. */
class StopRequest {
  isMade = false;
  isFailure = false;
  private resolve = (): void => undefined;
  readonly made = new Promise<void>((resolve) => (this.resolve = resolve));

  make({ isFailure }: { isFailure: boolean }): void {
    this.isMade = true;
    this.isFailure ||= isFailure;
    this.resolve();
  }
}

async function reload(starting: Promise<Started>, flags: Flags, logger: Logger): Promise<void> {
  notify('RELOADING', logger);
  try {
    await (await starting).reloader.reload((await loadConfig(flags)).config);
    logger.info('Reloaded the config');
  } catch (error) {
    for (const line of messageOf(error).split('\n')) logger.error(`The config was not reloaded: ${line}`);
  }
  notify('READY', logger);
}
