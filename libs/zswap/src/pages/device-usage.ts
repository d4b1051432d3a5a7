import type { PoolSet } from '../pools/pool-set.js';

/** Sums over all devices. */
export class SharedUsage {
  aliasBytes = 0;
  footprintBytes = 0;
  /** Includes what devices that are gone have vacated. */
  vacatedBytes = 0;

  /** Forgets as much of the vacated room as is no gap any more: it was compacted, freed, or filled by others. */
  settleGaps(devices: Iterable<DeviceUsage>, poolBytes: number): void {
    const gapBytes = Math.max(0, poolBytes - this.footprintBytes);
    if (this.vacatedBytes <= gapBytes) return;
    for (const device of devices)
      device.vacatedBytes = Math.floor(device.vacatedBytes * (gapBytes / this.vacatedBytes));
    this.vacatedBytes = gapBytes;
  }
}

/** What one device takes of the pool, against its memory limit, and its counters. */
export class DeviceUsage {
  /** Its objects and groups, with the shared content that it pays for. */
  chargedBytes = 0;
  /** The same as the driver rounds it up. This is what the limit counts, so no other device's gaps matter to it. */
  footprintBytes = 0;
  /** The room that it has freed and not taken again, which may be gaps in the pool now. */
  vacatedBytes = 0;
  /** The weights of its deduplicated pages, and those of the different contents that they share. */
  aliasBytes = 0;
  heldBytes = 0;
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

  /**
   * Its share of the pool: its footprint, the gaps that it has left, and its part of the gaps that nobody has left. Gaps
   * are room for any device, so they take no share past its limit.
   */
  get memoryBytes(): number {
    const { footprintBytes, vacatedBytes, shared } = this;
    const { usedBytes } = this.pools;
    const gapBytes = usedBytes - shared.footprintBytes;
    if (footprintBytes === 0 || gapBytes <= 0) return Math.min(footprintBytes, usedBytes);
    const slackBytes = gapBytes - shared.vacatedBytes;
    const ownBytes =
      slackBytes < 0
        ? vacatedBytes * (gapBytes / shared.vacatedBytes)
        : vacatedBytes + slackBytes * ((footprintBytes + vacatedBytes) / (shared.footprintBytes + shared.vacatedBytes));
    return Math.max(footprintBytes, Math.min(this.limitBytes, footprintBytes + Math.round(ownBytes)));
  }

  /** What counts towards the limit. */
  get countedBytes(): number {
    return this.footprintBytes;
  }

  get isFull(): boolean {
    return this.footprintBytes >= this.limitBytes;
  }

  charge(sizeBytes: number, footprintBytes: number): void {
    const refilledBytes = Math.min(this.vacatedBytes, footprintBytes);
    this.chargedBytes += sizeBytes;
    this.footprintBytes += footprintBytes;
    this.vacatedBytes -= refilledBytes;
    this.shared.footprintBytes += footprintBytes;
    this.shared.vacatedBytes -= refilledBytes;
  }

  notePeak(): void {
    this.peakBytes = Math.max(this.peakBytes, this.memoryBytes);
  }
}
