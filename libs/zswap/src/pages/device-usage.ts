import type { PoolSet } from '../pools/pool-set.js';

/** Deduplicated content, which belongs to no device, and the weights of all the pages that share it. */
export interface SharedUsage {
  chargedBytes: number;
  aliasBytes: number;
}

/** What one device takes of the pool, against its memory limit, and its counters. */
export class DeviceUsage {
  /** The objects and groups that are this device's alone. */
  chargedBytes = 0;
  /** The weights of its deduplicated pages. */
  aliasBytes = 0;
  limitBytes = Infinity;
  peakBytes = 0;
  hugePagesSince = 0;
  failedReads = 0;
  failedWrites = 0;
  freedPages = 0;

  constructor(
    readonly deviceName: string,
    private readonly pools: PoolSet,
    private readonly shared: SharedUsage,
  ) {}

  /** Includes its share of the deduplicated content, so that the devices add up to the whole. */
  get compressedBytes(): number {
    if (this.aliasBytes === 0) return this.chargedBytes;
    return this.chargedBytes + Math.round((this.aliasBytes / this.shared.aliasBytes) * this.shared.chargedBytes);
  }

  /** Devices share the pool, so each answers for its fragmentation in proportion. */
  get memoryBytes(): number {
    const { compressedBytes, pools } = this;
    return pools.storedBytes && Math.round((compressedBytes / pools.storedBytes) * pools.usedBytes);
  }

  get isFull(): boolean {
    return this.limitBytes < Infinity && this.memoryBytes >= this.limitBytes;
  }

  notePeak(): void {
    this.peakBytes = Math.max(this.peakBytes, this.memoryBytes);
  }
}
