import { performance } from 'node:perf_hooks';
import type { Scheduler } from './scheduler.js';

const SHARE_MS = 0.5;

/** What one client gets of each turn of the event loop: some time for its requests, and one slice of a long transfer. */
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
