import { performance } from 'node:perf_hooks';

/** Other programs take room too, so a measurement is trusted only this long. */
const FRESH_MS = 100;

const byFileSystem = new Map<number, FreeRoom>();

/**
 * The free room on one file system, as all our files there share it. A write claims what it may add before it starts,
 * so writes that overlap cannot together take more than there is, and few of them need a measurement.
 */
export class FreeRoom {
  /** Both only ever grow. */
  private claimedBytes = 0;
  private finishedBytes = 0;
  /** The value of `claimedBytes` at which no room would be left. */
  private capacityBytes = 0;
  private measuredAtMs = -Infinity;

  static of(fileSystem: number): FreeRoom {
    if (!byFileSystem.has(fileSystem)) byFileSystem.set(fileSystem, new FreeRoom());
    return byFileSystem.get(fileSystem) as FreeRoom;
  }

  get isFresh(): boolean {
    return performance.now() - this.measuredAtMs < FRESH_MS;
  }

  async measure(freeBytes: () => Promise<number>): Promise<void> {
    // A write that is still under way may not show in the measurement, so its claim goes on counting.
    const { finishedBytes } = this;
    this.capacityBytes = finishedBytes + (await freeBytes());
    this.measuredAtMs = performance.now();
  }

  /** Claims room if that leaves `keptBytes` free, and tells whether it did. `finish` follows, once the write has ended. */
  claim(byteCount: number, keptBytes: number): boolean {
    if (this.claimedBytes + byteCount + keptBytes > this.capacityBytes) return false;
    this.claimedBytes += byteCount;
    return true;
  }

  finish(byteCount: number): void {
    this.finishedBytes += byteCount;
  }
}
