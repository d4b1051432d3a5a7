import { codeOf, endsWithin, messageOf, type Clock } from '#system';
import { isBackingFailure, ZswapError } from '../errors.js';
import type { Log } from '../log.js';

/** Background work leaves a failing store alone for this long. */
const RETRY_MS = 1000;
/** A store that answers probes and has not failed for this long counts as well again. */
const RECOVERY_MS = 3000;
/** A store that leaves a call unanswered for this long counts as hung. */
export const HUNG_MS = 5000;
/** Syncing a large file can take longer than that, even on a well disk. */
export const SYNC_PATIENCE_MS = 15_000;
const WATCH_MS = 100;

interface Call {
  readonly startMs: number;
  /** Dropped at the end. A busy Set keeps old members until a full collection, and this would keep their buffers too. */
  reject?: (error: Error) => void;
}

/**
 * Runs the calls on one device's backing store, and keeps track of how they go.
 *
 * Requests wait for a hung store for as long as it takes. Only closing, resetting or removing the device gives up on the
 * calls that are out. Such a call may still take effect later, so new calls fail until it has returned.
 */
export class BackingHealth {
  errorCount = 0;

  private failure: ZswapError | undefined;
  private failedAtMs = -Infinity;
  /** In the order in which they began. */
  private readonly calls = new Set<Call>();
  private readonly abandoned = new Set<Call>();

  constructor(
    private readonly deviceName: string,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** What is wrong, if anything is. */
  get problem(): string | undefined {
    const [oldest] = this.calls;
    return this.failure?.message ?? (this.ageMsOf(oldest) < HUNG_MS ? undefined : this.silenceOf(oldest).message);
  }

  get isResting(): boolean {
    return this.abandoned.size > 0 || this.clock.nowMs() - this.failedAtMs < RETRY_MS;
  }

  /** Like `watch`, but it counts any failure of the store, and turns it into a `ZswapError`. */
  call<T>(work: () => Promise<T>, undo?: (result: T) => unknown): Promise<T> {
    return this.watch(work, undo).catch((cause: unknown) => {
      throw this.noteFailure(cause);
    });
  }

  /** Runs a call that can be given up on. If it succeeds after that, nobody has its result, and `undo` is given it. */
  watch<T>(work: () => Promise<T>, undo?: (result: T) => unknown): Promise<T> {
    return new Promise((resolve, reject) => {
      const [stillOut] = this.abandoned;
      if (stillOut) return reject(this.silenceOf(stillOut));
      const running = work();
      const call: Call = { startMs: this.clock.nowMs(), reject };
      this.calls.add(call);
      const endsLate = (): boolean => {
        call.reject = undefined;
        this.calls.delete(call);
        return this.abandoned.delete(call);
      };
      running
        .then((result) => (endsLate() ? undo?.(result) : resolve(result)))
        .catch((error: unknown) => {
          if (!endsLate()) reject(error);
        });
    });
  }

  /** Waits until the work ends or the store hangs, and tells whether it hangs. */
  async hangsDuring(work: Promise<unknown>, patienceMs = HUNG_MS): Promise<boolean> {
    for (;;) {
      const [oldest] = this.calls;
      if (await endsWithin(work, WATCH_MS, this.clock)) return false;
      // A call also looks old when the whole process was paused. So it must outlast one more wait.
      if (this.calls.has(oldest) && this.ageMsOf(oldest) >= patienceMs) return true;
    }
  }

  /** Waits for the work, and gives up on the store's calls whenever it hangs. */
  async outlast<T>(work: Promise<T>, patienceMs?: number): Promise<T> {
    while (await this.hangsDuring(work, patienceMs)) this.abandonCalls();
    return work;
  }

  abandonCalls(): void {
    for (const call of this.calls) {
      this.abandoned.add(call);
      call.reject?.(this.silenceOf(call));
    }
  }

  /** Counts a failure of the store, logs the first of its kind, and returns it as a `ZswapError`. */
  noteFailure(cause: unknown): ZswapError {
    const isFull = codeOf(cause) === 'ENOSPC';
    const message = `The backing store of ${this.deviceName} ${isFull ? 'is full' : 'failed'}: ${messageOf(cause)}`;
    const reason = isFull ? 'backing_full' : 'backing_failed';
    const failure = isBackingFailure(cause) ? cause : new ZswapError(reason, message, { cause });
    if (this.failure?.reason !== failure.reason) this.log('error', failure.message);
    this.errorCount++;
    this.failedAtMs = this.clock.nowMs();
    return (this.failure = failure);
  }

  /** To be called after a probe has succeeded. */
  noteReachable(): void {
    if (!this.failure || this.clock.nowMs() - this.failedAtMs < RECOVERY_MS) return;
    this.failure = undefined;
    this.log('info', `The backing store of ${this.deviceName} works again`);
  }

  private ageMsOf(call: Call | undefined): number {
    return call ? this.clock.nowMs() - call.startMs : 0;
  }

  private silenceOf(call: Call): ZswapError {
    const silence = `has left a request unanswered for ${Math.round(this.ageMsOf(call) / 1000)} s`;
    return new ZswapError('backing_failed', `The backing store of ${this.deviceName} ${silence}`);
  }
}
