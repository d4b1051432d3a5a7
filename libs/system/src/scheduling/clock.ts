// The global of this name is a getter, which costs more than reading the clock does.
import { performance } from 'node:perf_hooks';

/** Time, and turns of the event loop. The simulation brings its own. */
export interface Clock {
  /** Monotonic. */
  nowMs(): number;
  /** Since 1970, for what must survive a restart. */
  wallMs(): number;
  /** Lets the event loop serve its sockets. */
  nextTurn(): Promise<void>;
  /** Does not keep the process alive. */
  sleep(durationMs: number, signal: AbortSignal): Promise<void>;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  nextTurn: () => new Promise((resolve) => setImmediate(resolve)),
  sleep: (durationMs, signal) =>
    new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        signal.removeEventListener('abort', wake);
        resolve();
      };
      const timer = setTimeout(wake, durationMs).unref();
      if (signal.aborted) wake();
      else signal.addEventListener('abort', wake);
    }),
};
