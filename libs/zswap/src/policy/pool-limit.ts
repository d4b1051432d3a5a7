import type { SharedMemory } from '#system';
import { FOLIO_BYTES } from '../limits.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Shrinker } from './shrinker.js';

/** How much of a tmpfs the pools may take. The tables need the rest. */
const POOL_SHARE = 0.95;

/** Once the pools reach their limit, they refuse stores until they have shrunk to the accept threshold. */
export class PoolLimit {
  peakBytes = 0;
  acceptThresholdPercent = 90;

  /** The limit in force: `maxBytes`, or less where shared memory could not hold that or the OOM killer would act. */
  limitBytes: number;

  private wasReached = false;
  /** A lowered limit or a restore can leave the pools over the limit. Growth then counts from their lowest size since. */
  private excusedBytes = 0;

  constructor(
    private readonly pools: PoolSet,
    public maxBytes: number,
    private readonly shrinker: Shrinker,
    private readonly memory?: SharedMemory,
  ) {
    this.limitBytes = maxBytes;
  }

  /** What background work keeps the pools under: the limit, or less while memory is short. It refuses no store. */
  get targetBytes(): number {
    return Math.min(this.limitBytes, this.shrinker.ceilingBytes);
  }

  /** The limit in force, in words. */
  get description(): string {
    const { limitBytes, maxBytes } = this;
    if (limitBytes === maxBytes) return `its ${maxBytes} bytes`;
    const bound = limitBytes === this.shrinker.brinkBytes ? 'the host or its cgroup' : 'its shared memory';
    return `the ${limitBytes} bytes that ${bound} has room for`;
  }

  /** Whether a store would be refused now. */
  get isFull(): boolean {
    const { usedBytes } = this.pools;
    return usedBytes >= this.limitBytes || (this.wasReached && usedBytes > this.thresholdOf(this.limitBytes));
  }

  get needsRelief(): boolean {
    return this.isFull || this.pools.usedBytes > this.targetBytes;
  }

  /** How far the pools have grown past the limit. */
  get overshootBytes(): number {
    const { usedBytes } = this.pools;
    return usedBytes - Math.max(this.limitBytes, Math.min(this.excusedBytes, usedBytes));
  }

  /** How far the pools are above the accept threshold of their target. */
  get excessBytes(): number {
    return this.pools.usedBytes - this.thresholdOf(this.targetBytes);
  }

  /** How far writeback shrinks whatever has reached a limit of `maxBytes`. */
  thresholdOf(maxBytes: number): number {
    return Math.max(0, Math.min(maxBytes - 1, Math.floor((maxBytes * this.acceptThresholdPercent) / 100)));
  }

  /** Takes note of the pools' size. Call it before and after they grow, so that no low or high point goes unseen. */
  track(): void {
    const { totalBytes } = this.pools;
    if (totalBytes >= this.shrinker.nextLookBytes) this.fitMemory();
    this.wasReached = this.isFull;
    this.peakBytes = Math.max(this.peakBytes, totalBytes);
    if (this.excusedBytes > 0) this.excusedBytes = Math.min(this.excusedBytes, this.pools.usedBytes);
  }

  /** Stops the pools short of filling their tmpfs or the RAM, so that writeback starts and still finds room. */
  fitMemory(): void {
    this.shrinker.look();
    // The allocator's own bytes are mostly freed pages that wait for reuse.
    const roomBytes =
      this.pools.usedBytes + this.pools.allocator.metadataBytes + (this.memory?.freeBytes() ?? Infinity);
    const sharedBytes = Math.max(0, Math.floor(roomBytes * POOL_SHARE) - FOLIO_BYTES);
    const limitBytes = Math.min(this.maxBytes, sharedBytes, this.shrinker.brinkBytes);
    if (limitBytes < this.limitBytes) this.excuse();
    this.limitBytes = limitBytes;
  }

  /** A new limit starts afresh: having reached the old one says nothing about it. */
  change(maxBytes: number, acceptThresholdPercent: number): void {
    if (maxBytes !== this.maxBytes) this.wasReached = false;
    this.maxBytes = maxBytes;
    this.fitMemory();
    this.acceptThresholdPercent = acceptThresholdPercent;
    this.pools.setBudget(maxBytes);
  }

  /** What the pools hold now is no overshoot: the limit was lowered, or saved pages came back. */
  excuse(): void {
    this.excusedBytes = this.pools.usedBytes;
  }

  resetPeak(): void {
    this.peakBytes = this.pools.totalBytes;
  }
}
