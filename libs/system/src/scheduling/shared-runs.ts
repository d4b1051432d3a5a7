import { Mutex } from './mutex.js';

/**
 * Makes a function that runs `task`, one run at a time. All who call it before a run begins share that run, so each
 * caller gets a result that is newer than its call, and a crowd costs no more than two runs.
 */
export function sharedRuns<T>(task: () => Promise<T>, mutex = new Mutex()): () => Promise<T> {
  let nextRun: Promise<T> | undefined;
  return () =>
    (nextRun ??= mutex.run(() => {
      nextRun = undefined;
      return task();
    }));
}
