import { isBackingFailure } from '../errors.js';
import type { Log } from '../log.js';

/** Runs background work: one job under each key at a time, and none waiting for another. */
export class Jobs {
  private readonly running = new Map<unknown, Promise<void>>();
  private readonly stopping = new AbortController();

  constructor(private readonly log: Log) {}

  get stopSignal(): AbortSignal {
    return this.stopping.signal;
  }

  isRunning(key: unknown): boolean {
    return this.running.has(key);
  }

  start(key: unknown, job: () => Promise<unknown>): void {
    if (!this.stopSignal.aborted && !this.running.has(key)) this.running.set(key, this.run(key, job));
  }

  /** Resolves when no job is under way. */
  async settled(): Promise<void> {
    while (this.running.size > 0) await Promise.all(this.running.values());
  }

  /** Starts nothing more. Writeback that is under way ends when its link stops. */
  stop(): void {
    this.stopping.abort();
  }

  /** Ending the process would lose every page, so a failure is only logged. The next tick tries again. */
  report(error: unknown): void {
    // A failing store shows in its device's health.
    if (!isBackingFailure(error)) this.log('error', `Background work failed: ${(error as Error)?.stack ?? error}`);
  }

  private async run(key: unknown, job: () => Promise<unknown>): Promise<void> {
    try {
      await Promise.resolve().then(job);
    } catch (error) {
      this.report(error);
    } finally {
      this.running.delete(key);
    }
  }
}
