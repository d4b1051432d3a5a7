import type { SharedMemory } from '#system';
import type { Cgroup } from '../cgroups/cgroup.js';
import { FOLIO_BYTES } from '../limits.js';
import type { PoolSet } from '../pools/pool-set.js';
import type { Shrinker } from './shrinker.js';

/** How much of a tmpfs the pools may take. The tables need the rest. */
const POOL_SHARE = 0.95;

/**
 * Once the pools reach their limit, they take only what fits their gaps, until relief has made room or trims have
 * brought their load down to the accept threshold.
 */
export class PoolLimit {
  readonly countsGaps = true;
  peakBytes = 0;
  acceptThresholdPercent = 90;

  /** The limit in force: `maxBytes`, or less where shared memory could not hold that or the OOM killer would act. */
  limitBytes: number;

  private wasReached = false;
  private lastUsedBytes = 0;
  /** The pools' size and their objects' bytes when the gaps last proved too few. */
  private measuredUsedBytes = 0;
  private measuredStoredBytes = 0;
  /** A lowered limit or a restore can leave the pools over the limit. Growth then counts from their lowest size since. */
  private excusedBytes = 0;

  constructor(
    readonly scope: Cgroup,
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

  /**
   * The pools' size less the gaps that have opened since they last had to grow. Most drivers give a page back only
   * when its last object goes, so their size alone says little.
   */
  get loadBytes(): number {
    const { usedBytes, storedBytes } = this.pools;
    if (this.measuredStoredBytes === 0 || this.mustShrink(usedBytes)) return usedBytes;
    return Math.min(usedBytes, Math.round((storedBytes / this.measuredStoredBytes) * this.measuredUsedBytes));
  }

  /** The part of the load that compaction would free. */
  get freeableLoadBytes(): number {
    return Math.max(0, this.loadBytes - this.packedBytes);
  }

  get isFull(): boolean {
    return this.limitBytes === 0 || (this.wasReached && this.loadBytes > this.thresholdOf(this.limitBytes));
  }

  /** Whether the pools may grow. */
  get hasRoom(): boolean {
    return this.pools.usedBytes < this.limitBytes && !this.isFull;
  }

  get mayFillGaps(): boolean {
    return this.limitBytes > 0 && this.pools.usedBytes <= this.limitBytes + FOLIO_BYTES;
  }

  get needsRelief(): boolean {
    return this.loadBytes > (this.isFull ? 0 : this.targetBytes);
  }

  /** How far the pools have grown past the limit. */
  get overshootBytes(): number {
    const { usedBytes } = this.pools;
    return usedBytes - Math.max(this.limitBytes, Math.min(this.excusedBytes, usedBytes));
  }

  /** Gives a function that tells how many more bytes writeback must free. No page goes to disk to close a gap. */
  measureExcess(): () => number {
    const { pools } = this;
    this.measure();
    const storedPerByte = pools.storedBytes / pools.usedBytes || 0;
    return () => {
      const { packedBytes } = this;
      const wantedBytes = this.thresholdOf(this.targetBytes);
      const sizeExcess = packedBytes - wantedBytes;
      const loadExcess = pools.storedBytes - Math.floor(wantedBytes * storedPerByte);
      return this.mustShrink(packedBytes) ? sizeExcess : Math.min(sizeExcess, loadExcess);
    };
  }

  /** How far writeback shrinks whatever has reached a limit of `maxBytes`. */
  thresholdOf(maxBytes: number): number {
    return Math.max(0, Math.min(maxBytes - 1, Math.floor((maxBytes * this.acceptThresholdPercent) / 100)));
  }

  /** Takes note of the pools' size. Call it before and after they grow, so that no low or high point goes unseen. */
  track(): void {
    const { totalBytes, usedBytes } = this.pools;
    if (totalBytes >= this.shrinker.nextLookBytes) this.fitMemory();
    this.wasReached &&= this.isFull;
    if (usedBytes > this.lastUsedBytes) this.noteMiss();
    this.lastUsedBytes = usedBytes;
    this.peakBytes = Math.max(this.peakBytes, totalBytes);
    if (this.excusedBytes > 0) this.excusedBytes = Math.min(this.excusedBytes, usedBytes);
  }

  /** The gaps were too few for a store. */
  noteMiss(): void {
    if (!this.wasReached) this.measure();
  }

  /** Relief has freed something, so stores need not wait for the accept threshold. */
  reopen(): void {
    if (this.pools.usedBytes < this.limitBytes) this.wasReached = false;
  }

  /** Stops the pools short of filling their tmpfs or the RAM, so that writeback starts and still finds room. */
  fitMemory(): void {
    this.shrinker.look();
    // The allocator's own bytes are mostly freed pages that wait for reuse.
    const roomBytes =
      this.pools.usedBytes + this.pools.allocator.metadataBytes + (this.memory?.freeBytes() ?? Infinity);
    const sharedBytes = Math.max(0, Math.floor(roomBytes * POOL_SHARE) - FOLIO_BYTES);
    const limitBytes = Math.min(this.maxBytes, sharedBytes, this.shrinker.brinkBytes);
    const isLower = limitBytes < this.limitBytes;
    this.limitBytes = limitBytes;
    if (isLower) this.excuse();
  }

  /** A new limit starts afresh: having reached the old one says nothing about it. */
  change(maxBytes: number, acceptThresholdPercent: number): void {
    const isNew = maxBytes !== this.maxBytes;
    if (isNew) this.wasReached = false;
    this.maxBytes = maxBytes;
    this.fitMemory();
    if (isNew) this.measure();
    this.acceptThresholdPercent = acceptThresholdPercent;
    this.pools.setBudget(maxBytes);
  }

  /** What the pools hold now is no overshoot: the limit was lowered, or saved pages came back. */
  excuse(): void {
    this.excusedBytes = this.pools.usedBytes;
    this.measure();
  }

  resetPeak(): void {
    this.peakBytes = this.pools.totalBytes;
  }

  /** The pools' size after compaction. */
  private get packedBytes(): number {
    return this.pools.usedBytes - this.pools.freeableBytes;
  }

  /** Whether gaps are no help at this size: it is over a limit that was lowered, or far over the target. */
  private mustShrink(sizeBytes: number): boolean {
    return Math.min(sizeBytes, this.excusedBytes) > this.limitBytes || sizeBytes > this.targetBytes + FOLIO_BYTES;
  }

  private measure(): void {
    this.measuredUsedBytes = this.pools.usedBytes;
    this.measuredStoredBytes = this.pools.storedBytes;
    this.wasReached ||= this.measuredUsedBytes >= this.limitBytes;
  }
}
