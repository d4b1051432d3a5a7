// The global of this name is a getter, which costs more than reading the clock does.
import { performance } from 'node:perf_hooks';

/** Counts the turns of the event loop, runs work that was put off, and polls for a moment after the last of it. */
export class Scheduler {
  /** Differs between any two turns in which `noteActivity` is called. */
  turn = 0;
  private deferred = new Set<() => void>();
  private ticking = false;
  private pollUntilMs = 0;
  private lastActivityMs = 0;

  constructor(private readonly pollMs: number) {}

  /** Runs `task` once, after every socket has had its turn. */
  defer(task: () => void): void {
    this.deferred.add(task);
    this.keepTicking();
  }

  noteActivity(startMs: number, endMs: number): void {
    // When requests come further apart than a poll lasts, polling burns the core and catches nothing.
    const wouldHaveCaught = startMs - this.lastActivityMs < this.pollMs;
    this.pollUntilMs = wouldHaveCaught ? endMs + this.pollMs : 0;
    this.lastActivityMs = endMs;
    this.keepTicking();
  }

  private keepTicking(): void {
    if (this.ticking) return;
    this.ticking = true;
    setImmediate(this.tick);
  }

  private readonly tick = (): void => {
    this.ticking = false;
    this.turn++;
    if (this.deferred.size > 0) {
      const tasks = this.deferred;
      this.deferred = new Set();
      for (const task of tasks) task();
    }
    // A pending immediate keeps the loop from sleeping, and waking up costs more than a request does.
    if (performance.now() < this.pollUntilMs) this.keepTicking();
  };
}

const SHARE_MS = 0.5;

/** One connection's part of each turn: some time for its requests, and one slice of a long transfer. */
export class TurnShare {
  private turn = -1;
  private spentMs = 0;
  private startMs = 0;
  private readonly slices: (() => void)[] = [];

  constructor(private readonly scheduler: Scheduler) {}

  startWork(): void {
    if (this.turn !== this.scheduler.turn) this.spentMs = 0;
    this.turn = this.scheduler.turn;
    this.startMs = performance.now();
  }

  stopWork(): void {
    const nowMs = performance.now();
    this.spentMs += nowMs - this.startMs;
    this.scheduler.noteActivity(this.startMs, nowMs);
  }

  /** Whether the work since `startWork` has used the share up. A fresh share always allows one step. */
  isSpent(stepsTaken: number): boolean {
    return this.spentMs + (stepsTaken === 0 ? 0 : performance.now() - this.startMs) >= SHARE_MS;
  }

  /** Resolves in a later turn, for one caller per turn. */
  nextSlice(): Promise<void> {
    this.scheduler.defer(this.grantSlice);
    return new Promise((resolve) => this.slices.push(resolve));
  }

  private readonly grantSlice = (): void => {
    this.slices.shift()?.();
    if (this.slices.length > 0) this.scheduler.defer(this.grantSlice);
  };
}
