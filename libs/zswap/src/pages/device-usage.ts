import type { Core } from '../api/core.js';
import type { Refusal } from '../refusal.js';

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
    private readonly core: Core,
    private readonly deviceName: string,
  ) {}

  /** With its share of the content that pages have in common, so that the devices add up to the whole. */
  get compressedBytes(): number {
    if (this.aliasBytes === 0) return this.chargedBytes;
    const { accounts, dedup } = this.core;
    return this.chargedBytes + Math.round((this.aliasBytes / dedup.aliasBytes) * accounts.shared.chargedBytes);
  }

  /** Devices share the pool, so each answers for its fragmentation in proportion. */
  get memoryBytes(): number {
    const { compressedBytes } = this;
    const { pools } = this.core;
    return pools.storedBytes && Math.round((compressedBytes / pools.storedBytes) * pools.usedBytes);
  }

  get isFull(): boolean {
    return this.limitBytes < Infinity && this.memoryBytes >= this.limitBytes;
  }

  admit(): Refusal | undefined {
    if (!this.isFull) return undefined;
    const message = `Device ${this.deviceName} has reached its memLimit of ${this.limitBytes} bytes`;
    return { reason: 'device_limit', message };
  }

  /** For a device that has just been emptied. */
  reset(): void {
    this.peakBytes = this.hugePagesSince = 0;
  }

  notePeak(): void {
    this.peakBytes = Math.max(this.peakBytes, this.memoryBytes);
  }
}
