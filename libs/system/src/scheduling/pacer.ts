import type { Clock } from './clock.js';

/** How long other requests may be kept waiting by one slice of long work. */
const SLICE_MS = 0.15;

/** Cuts a long loop into slices: `if (pacer.due) await pacer.pause()`. Anything may change during a pause. */
export class Pacer {
  private sliceEndMs: number;

  constructor(
    private readonly clock: Clock,
    private readonly sliceMs = SLICE_MS,
  ) {
    this.sliceEndMs = clock.nowMs() + sliceMs;
  }

  get due(): boolean {
    return this.clock.nowMs() >= this.sliceEndMs;
  }

  async pause(): Promise<void> {
    await this.clock.nextTurn();
    this.sliceEndMs = this.clock.nowMs() + this.sliceMs;
  }
}
