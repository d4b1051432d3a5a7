// The daemon's process from reading the config to its last line of output.
import { statSync } from 'node:fs';
import { endsWithin, messageOf, systemClock } from '#system';
import type { Flags } from './config/common-settings.js';
import { checkKey } from './config/encryption.js';
import { loadConfig } from './config/load-config.js';
import { startWarnings } from './config/warnings.js';
import type { Started } from './daemon.js';
import { prepareForHostSwap } from './host/host-swap.js';
import { explainLoadFailure, withoutFetch } from './host/loading.js';
import { notify } from './host/notify.js';
import { restartInPlace } from './host/restart.js';
import type { Signals } from './host/signals.js';
import { Watchdog } from './host/watchdog.js';
import { createLogger, type Logger } from './log/logger.js';
import { outputDrained } from './log/standard-streams.js';
import { handover, HANDOVER_VARIABLE, type Handover } from './restart/handover.js';
import { refuse } from './restart/refusal.js';
import { welcome } from './welcome.js';

/** How long the welcome waits for the log, so that the two are not mixed. */
const LOG_WAIT_MS = 100;
/** How long a restart waits for systemd to take its messages. */
const NOTIFY_WAIT_MS = 2000;

export async function live(flags: Flags, signals: Signals): Promise<boolean> {
  const loaded = await loadConfig(flags);
  await checkKey(loaded.config);
  const hostWarnings = loaded.config.lockMemory ? prepareForHostSwap() : [];
  // Nest is slow to load, and with lockMemory all that comes before this line runs twice.
  const { Daemon } = await withoutFetch(() => import('./daemon.js')).catch(explainLoadFailure);
  const logger = await createLogger(loaded.config.log);
  for (const warning of [...hostWarnings, ...(await startWarnings(loaded.config))]) logger.warn(warning);

  const watchdog = new Watchdog(logger);
  const daemon = new Daemon(logger);
  const starting = daemon.start(loaded);
  const stop = new StopRequest();
  if (handover === 'stop') stop.make({ isFailure: false });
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
    started.restarter.handler = {
      check: () => checkRestartable(flags, stop),
      begin(staysInMemory) {
        logger.info(
          staysInMemory ? 'Restarting; the pages stay in shared memory' : 'Saving the pages, then restarting',
        );
        stop.makeForRestart(staysInMemory);
      },
    };
    logger.info({ url: started.url, nbd: started.nbd.map(({ address }) => address) }, 'Ready');
    await outputDrained(LOG_WAIT_MS);
    process.stdout.write(welcome(loaded.config, started));
    notify('READY', logger);
    void watchdog.beStrict();
    await stop.made;
    // After STOPPING, systemd would wait for the process to end.
    notify(stop.isFinal ? 'STOPPING' : 'RELOADING', logger);
  }
  const told = watchdog.bePatient();
  const staysInMemory = stop.staysInMemory && !stop.isFinal;
  const isWell = (await daemon.stop(staysInMemory)) && !stop.isFailure;
  // After a late signal, pages that were left in shared memory can only be saved by the next process.
  const needsNext = (): boolean => !stop.isFailure && (staysInMemory || (isWell && !stop.isFinal));
  if (needsNext()) {
    await Promise.all([endsWithin(told, NOTIFY_WAIT_MS, systemClock), outputDrained()]);
    if (needsNext()) return replaceProcess(stop.isFinal ? 'stop' : 'serve', logger);
  }
  if (isWell) logger.info(daemon.hasWaitingPages ? 'Stopped' : 'Stopped; every page is saved');
  await outputDrained();
  return isWell;
}

function checkRestartable(flags: Flags, stop: StopRequest): void {
  if (stop.isMade) refuse('closed', 'It is stopping');
  const file = (flags.config as string | undefined) ?? process.env.ZSWAPD_CONFIG;
  if (file && statSync(file, { throwIfNoEntry: false })?.isFile() === false)
    refuse('invalid_argument', `Its config came from ${file}, which cannot be read a second time`);
}

/** Returns only if that fails. */
async function replaceProcess(next: Handover, logger: Logger): Promise<false> {
  try {
    restartInPlace({ [HANDOVER_VARIABLE]: next });
  } catch (error) {
    logger.error(`Cannot restart: ${messageOf(error)}. The next start has every page`);
  }
  await outputDrained();
  return false;
}

/** Comes from a signal, a failed start or a bug, which are final and save the pages; or from `zswapd restart`. */
class StopRequest {
  isMade = false;
  isFinal = false;
  isFailure = false;
  staysInMemory = false;
  private resolve = (): void => undefined;
  readonly made = new Promise<void>((resolve) => (this.resolve = resolve));

  make({ isFailure }: { isFailure: boolean }): void {
    this.isMade = this.isFinal = true;
    this.isFailure ||= isFailure;
    this.resolve();
  }

  makeForRestart(staysInMemory: boolean): void {
    this.isMade = true;
    this.staysInMemory = staysInMemory;
    this.resolve();
  }
}

async function reload(starting: Promise<Started>, flags: Flags, logger: Logger): Promise<void> {
  notify('RELOADING', logger);
  try {
    const { config } = await loadConfig(flags);
    for (const warning of await startWarnings(config)) logger.warn(warning);
    await (await starting).reloader.reload(config);
    logger.info('Reloaded the config');
  } catch (error) {
    for (const line of messageOf(error).split('\n')) logger.error(`The config was not reloaded: ${line}`);
  }
  notify('READY', logger);
}
