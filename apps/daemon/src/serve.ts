import { messageOf } from '#system';
import type { Flags } from './config/common-settings.js';
import { loadConfig } from './config/load-config.js';
import { plainHttpWarnings } from './config/warnings.js';
import type { Started } from './daemon.js';
import { prepareForHostSwap } from './host/host-swap.js';
import { notify } from './host/notify.js';
import { createLogger, type Logger } from './log/logger.js';
import { welcome } from './welcome.js';

/** Runs the daemon until it is told to stop, and tells whether all went well. A bad config is thrown. */
export async function serve(flags: Flags): Promise<boolean> {
  const loaded = await loadConfig(flags);
  const hostWarnings = loaded.config.lockMemory ? prepareForHostSwap() : [];
  // Nest is slow to load, and with lockMemory all that comes before this line runs twice.
  const { Daemon } = await import('./daemon.js');
  const logger = await createLogger(loaded.config.log);
  for (const warning of [...hostWarnings, ...plainHttpWarnings(loaded.config)]) logger.warn(warning);
  const daemon = new Daemon(logger);
  const stopAsked = untilStopAsked(logger);
  const starting = daemon.start(loaded);
  let reloading: Promise<unknown> = starting.catch(() => undefined);
  process.on('SIGHUP', () => {
    reloading = reloading.then(() => reload(starting, flags, logger));
  });

  let isWell = false;
  try {
    const started = await starting;
    logger.info({ url: started.url, nbd: started.nbd.map(({ address }) => address) }, 'Ready');
    process.stdout.write(welcome(loaded.config, started));
    notify('READY', logger);
    isWell = await stopAsked;
    notify('STOPPING', logger);
  } catch (error) {
    logger.error(`Cannot start: ${messageOf(error)}`);
  }
  const failures = await daemon.stop();
  for (const failure of failures) logger.fatal(`THE STATE WAS NOT SAVED: ${failure}. What was only in RAM is lost`);
  if (isWell && failures.length === 0) logger.info('Stopped; every page is saved');
  return isWell && failures.length === 0;
}

/** Resolves to `true` on a signal, and to `false` on a bug. Either way the pages are then saved, and not dropped. */
function untilStopAsked(logger: Logger): Promise<boolean> {
  // Whoever read our output may be gone.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  return new Promise((resolve) => {
    // The handlers stay, so that an impatient second signal cannot cut the saving short.
    for (const signal of ['SIGTERM', 'SIGINT']) {
      process.on(signal, () => {
        logger.info(`${signal}: saving the pages, then stopping`);
        resolve(true);
      });
    }
    process.on('uncaughtException', (error) => {
      logger.fatal({ err: error }, 'An internal error: saving the pages, then stopping');
      resolve(false);
    });
  });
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
