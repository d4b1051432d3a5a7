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
  /** Calls `ring` after this long, unless the function that it returns is called first. Keeps the process alive. */
  alarm(durationMs: number, ring: () => void): () => void;
}

export const systemClock: Clock = {
  nowMs: () => performance.now(),
  wallMs: () => Date.now(),
  nextTurn: () => new Promise((resolve) => setImmediate(resolve)),
  alarm(durationMs, ring) {
    const timer = setTimeout(ring, durationMs);
    return () => clearTimeout(timer);
  },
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

/** Waits for the work for at most this long, and tells whether it has ended, well or badly. */
export function endsWithin(work: Promise<unknown>, durationMs: number, clock: Clock): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = clock.alarm(durationMs, () => resolve(false));
    const end = (): void => {
      cancel();
      resolve(true);
    };
    work.then(end, end);
  });
}
