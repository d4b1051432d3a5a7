import type { Counters } from '../counters.js';
import type { Refusal } from '../refusal.js';
import type { PoolSet } from '../pools/pool-set.js';

/** Once the pools reach their limit, they refuse stores until they have shrunk to the accept threshold. */
export class PoolLimit {
  peakBytes = 0;

  private wasReached = false;
  /** The least that the pools have held since they were put over the limit by other means than a store. */
  private excusedBytes = 0;

  constructor(
    private readonly pools: PoolSet,
    private readonly counters: Counters,
    public maxBytes: number,
    public acceptThresholdPercent: number,
  ) {}

  /** Whether a store would be refused now. */
  get isFull(): boolean {
    const { usedBytes } = this.pools;
    return (this.wasReached = usedBytes >= this.maxBytes || (this.wasReached && usedBytes > this.acceptBytes));
  }

  /** How far the pools have grown past the limit. */
  get overshootBytes(): number {
    const { usedBytes } = this.pools;
    this.excusedBytes = Math.min(this.excusedBytes, usedBytes);
    return usedBytes - Math.max(this.maxBytes, this.excusedBytes);
  }

  get acceptBytes(): number {
    return this.thresholdOf(this.maxBytes);
  }

  /** How far writeback shrinks whatever has reached a limit of `maxBytes`. */
  thresholdOf(maxBytes: number): number {
    return Math.max(0, Math.min(maxBytes - 1, Math.floor((maxBytes * this.acceptThresholdPercent) / 100)));
  }

  admit(): Refusal | undefined {
    if (!this.isFull) return undefined;
    if (this.pools.usedBytes >= this.maxBytes) this.counters.poolLimitHit++;
    const resumption = `it takes pages again at ${this.acceptThresholdPercent}% of that`;
    return { reason: 'pool_limit', message: `The pool has reached its ${this.maxBytes} bytes; ${resumption}` };
  }

  /** A new limit starts afresh: having reached the old one says nothing about it. */
  change(maxBytes: number, acceptThresholdPercent: number): void {
    if (maxBytes !== this.maxBytes) this.wasReached = false;
    if (maxBytes < this.maxBytes) this.excuse();
    this.maxBytes = maxBytes;
    this.acceptThresholdPercent = acceptThresholdPercent;
    this.pools.setBudget(maxBytes);
  }

  /** What the pools hold now is no overshoot: the limit was lowered, or saved pages came back. */
  excuse(): void {
    this.excusedBytes = this.pools.usedBytes;
  }

  notePeak(): void {
    this.peakBytes = Math.max(this.peakBytes, this.pools.totalBytes);
  }

  resetPeak(): void {
    this.peakBytes = this.pools.totalBytes;
  }
}
