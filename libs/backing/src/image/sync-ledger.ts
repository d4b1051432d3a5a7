// When Linux fails to write dirty pages, it says so to one fdatasync and then marks them clean. The next fdatasync
// succeeds without them, and once they leave the page cache a read finds the old bytes. So each slot changed since the
// last good sync falls in doubt, and stays there until it is written or erased anew.
import { sharedRuns } from '#system';
import { BackingError } from '../store/backing-error.js';
import type { SlotRun } from '../store/backing-store.js';
import { ExtentSet } from '../extents/extent-set.js';
import type { LockedFile } from '../files/locked-file.js';

/** With this many changes on its list, the ledger syncs by itself to shorten it. */
const MAX_UNSYNCED_RUNS = 16_384;

/** Syncs an image, and remembers which slots a failed sync may have lost. */
export class SyncLedger {
  /** Syncs run one at a time, since the kernel would tell only one of them of a failure. */
  readonly sync = sharedRuns(() => this.syncNow());

  /** The runs changed since the last sync began, as pairs of first slot and slot count. */
  private unsynced: number[] = [];
  private doubtful: ExtentSet | undefined;
  private failureCount = 0;
  private lastFailure = '';

  constructor(private readonly file: Pick<LockedFile, 'label' | 'sync'>) {}

  get metadataBytes(): number {
    return this.unsynced.length * Float64Array.BYTES_PER_ELEMENT + (this.doubtful?.metadataBytes ?? 0);
  }

  /** Runs a write or an erasure of the slots. */
  async change(firstSlot: number, slotCount: number, apply: () => Promise<void>): Promise<void> {
    const failuresBefore = this.failureCount;
    await apply();
    // A sync that failed meanwhile may have been reporting on these very pages.
    if (this.failureCount !== failuresBefore) return this.doubtful?.add(firstSlot, slotCount);

    this.doubtful?.delete(firstSlot, slotCount);
    if (this.unsynced.push(firstSlot, slotCount) >= 2 * MAX_UNSYNCED_RUNS) {
      // A failure leaves its slots in doubt, which the next sync or probe reports.
      this.sync().catch(() => undefined);
    }
  }

  *doubtfulRuns(): Iterable<SlotRun> {
    for (const { start, length } of this.doubtful?.from(0) ?? []) yield { firstSlot: start, slotCount: length };
  }

  checkSlot(slot: number): void {
    if (this.doubtful?.containsAny(slot, 1)) throw this.loss(`page ${slot}`);
  }

  checkAll(): void {
    if (this.doubtful?.total) throw this.loss(`${this.doubtful.total} pages`);
  }

  private async syncNow(): Promise<void> {
    const covered = this.unsynced;
    this.unsynced = [];
    try {
      await this.file.sync();
    } catch (error) {
      this.failureCount++;
      this.lastFailure = (error as Error).message;
      this.doubt(covered.concat(this.unsynced.splice(0)));
      throw error;
    }
    this.checkAll();
  }

  private doubt(runs: readonly number[]): void {
    this.doubtful ??= new ExtentSet();
    for (let index = 0; index < runs.length; index += 2) this.doubtful.add(runs[index], runs[index + 1]);
  }

  private loss(pages: string): BackingError {
    return new BackingError(
      `The ${this.file.label} may have lost ${pages}, which must be written again or trimmed (${this.lastFailure})`,
    );
  }
}
