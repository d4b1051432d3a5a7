// The global `performance` is a getter, and calling it costs more than reading the clock.
import { performance } from 'node:perf_hooks';

/** Counts the turns of the event loop and runs deferred work. While requests come quickly, it keeps the loop awake. */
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
