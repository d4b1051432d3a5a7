import type { Logger } from '../log/logger.js';
import { sendFields } from './notify.js';

const FEEDS_PER_TIMEOUT = 4;
/** Taking up a large pool, or freeing it, is one step of the event loop, and may take this many timeouts. */
const PATIENCE_FACTOR = 30;

/** Feeds systemd's watchdog from the event loop, if there is one. It starts out patient. */
export class Watchdog {
  private readonly timeoutMicroseconds = timeoutAskedFor(process.env);
  private factor = PATIENCE_FACTOR;
  private isSending = false;

  constructor(private readonly logger: Logger) {
    if (!this.timeoutMicroseconds) return;
    const periodMs = Math.min(this.timeoutMicroseconds / 1000 / FEEDS_PER_TIMEOUT, 60_000);
    setInterval(() => this.isSending || void this.feed(), periodMs).unref();
    void this.feed();
  }

  /** While the daemon serves, the unit's own timeout applies. */
  beStrict(): Promise<void> {
    this.factor = 1;
    return this.feed();
  }

  bePatient(): Promise<void> {
    this.factor = PATIENCE_FACTOR;
    return this.feed();
  }

  private async feed(): Promise<void> {
    if (!this.timeoutMicroseconds) return;
    this.isSending = true;
    await sendFields(['WATCHDOG=1', `WATCHDOG_USEC=${this.timeoutMicroseconds * this.factor}`], this.logger);
    this.isSending = false;
  }
}

function timeoutAskedFor({ WATCHDOG_USEC = '', WATCHDOG_PID }: NodeJS.ProcessEnv): number {
  const isForUs = !WATCHDOG_PID || Number(WATCHDOG_PID) === process.pid;
  return isForUs && /^\d{1,14}$/.test(WATCHDOG_USEC) ? Number(WATCHDOG_USEC) : 0;
}
