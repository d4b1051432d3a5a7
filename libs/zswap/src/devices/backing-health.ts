import { codeOf, messageOf, type Clock } from '#system';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';

/** Background work leaves a failing store alone for this long. */
const RETRY_MS = 1000;
/** A store that answers probes and has not failed for this long counts as well again. */
const RECOVERY_MS = 3000;
const SLOW_MS = 5000;

/** Runs the calls on one backing store, and keeps track of how they go. */
export class BackingHealth {
  errorCount = 0;

  private failure: ZswapError | undefined;
  private failedAtMs = -Infinity;
  /** In the order in which they began. */
  private readonly calls = new Set<{ readonly startMs: number }>();

  constructor(
    private readonly deviceName: string,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** What is wrong, if anything is. */
  get problem(): string | undefined {
    const [oldest] = this.calls;
    const waitedMs = oldest ? this.clock.nowMs() - oldest.startMs : 0;
    if (this.failure || waitedMs < SLOW_MS) return this.failure?.message;
    return `The backing store of ${this.deviceName} has left a request unanswered for ${Math.round(waitedMs / 1000)} s`;
  }

  get isResting(): boolean {
    return this.clock.nowMs() - this.failedAtMs < RETRY_MS;
  }

  /** Turns any failure of the store into a `ZswapError`. */
  async call<T>(work: () => Promise<T>): Promise<T> {
    const call = { startMs: this.clock.nowMs() };
    this.calls.add(call);
    try {
      return await work();
    } catch (cause) {
      throw this.noteFailure(cause);
    } finally {
      this.calls.delete(call);
    }
  }

  /** To be called after a probe has succeeded. */
  noteReachable(): void {
    if (!this.failure || this.clock.nowMs() - this.failedAtMs < RECOVERY_MS) return;
    this.failure = undefined;
    this.log('info', `The backing store of ${this.deviceName} works again`);
  }

  private noteFailure(cause: unknown): ZswapError {
    const isFull = codeOf(cause) === 'ENOSPC';
    const message = `The backing store of ${this.deviceName} ${isFull ? 'is full' : 'failed'}: ${messageOf(cause)}`;
    const failure = new ZswapError(isFull ? 'backing_full' : 'backing_failed', message, { cause });
    if (this.failure?.reason !== failure.reason) this.log('error', message);
    this.errorCount++;
    this.failedAtMs = this.clock.nowMs();
    return (this.failure = failure);
  }
}
