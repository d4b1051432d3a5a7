import { messageOf } from '#system';
import type { BackingRecord } from '../store/backing-store.js';
import type { Cleaner } from './cleaner.js';
import type { SegmentLog } from './segment-log.js';

/** Waiting writes are joined up to this many records, which one turn of the event loop can account for. */
const MAX_BATCH_RECORDS = 512;
/** Shrinking takes a step for this many records written, so that it keeps ahead of a steady stream of writes. */
const RECORDS_PER_SHRINK_STEP = 16;
/** Freed places are mostly taken again at once, so punching them right away would be wasted. */
const TIDY_DELAY_MS = 500;

interface WaitingWrite {
  readonly records: readonly BackingRecord[];
  resolve(locations: number[]): void;
  reject(error: unknown): void;
}

/** The swap file's one writer: it runs writes and cleaning in turn, and joins the writes that wait meanwhile. */
export class WriteQueue {
  /** Set for good if the writer meets a broken invariant. Writing on could then damage records, but reads go on. */
  breakdown: Error | undefined;

  private readonly waiting: WaitingWrite[] = [];
  private readonly tasks: (() => Promise<void>)[] = [];
  private running: Promise<void> | undefined;
  private tidyTimer: NodeJS.Timeout | undefined;
  private isTidyDue = false;
  /** Set when shrinking gets nowhere, so that each release does not try again. */
  private isShrinkPaused = false;

  constructor(
    private readonly log: SegmentLog,
    private readonly cleaner: Cleaner,
    private readonly fullError: () => Error,
    private readonly warn: (message: string) => void,
  ) {}

  write(records: readonly BackingRecord[]): Promise<number[]> {
    if (this.breakdown) return Promise.reject(this.breakdown);
    return new Promise((resolve, reject) => {
      this.waiting.push({ records, resolve, reject });
      this.wake();
    });
  }

  /** Runs a task while nothing else writes to the file. */
  between<T>(task: () => Promise<T>): Promise<T> {
    if (this.breakdown) return Promise.reject(this.breakdown);
    return new Promise((resolve, reject) => {
      this.tasks.push(() => task().then(resolve, reject));
      this.wake();
    });
  }

  /** Notes that room has been freed. */
  noteRelease(): void {
    this.tidySoon();
    if (this.canShrink) this.wake();
  }

  /** Stops all cleaning for good, and waits for the writes that have been asked for. */
  async settle(): Promise<void> {
    this.cleaner.stop();
    clearTimeout(this.tidyTimer);
    await this.running;
  }

  private wake(): void {
    // Not at once: the caller may be in the middle of changing its index, or have more writes to add.
    this.running ??= Promise.resolve().then(() => this.run());
  }

  private async run(): Promise<void> {
    while (this.waiting.length > 0 || this.tasks.length > 0 || this.canShrink || this.isTidyDue) {
      if (this.tasks.length > 0) await this.tasks.shift()?.();
      const batch = this.takeBatch();
      try {
        await this.takeTurn(batch);
      } catch (cause) {
        this.breakDown(cause, batch);
      }
    }
    this.running = undefined;
  }

  private async takeTurn(batch: readonly WaitingWrite[]): Promise<void> {
    const recordCount = await this.writeBatch(batch);
    for (let steps = 0; steps <= recordCount / RECORDS_PER_SHRINK_STEP && this.canShrink; steps++) {
      await this.shrink();
    }
    if (this.isTidyDue && this.waiting.length === 0) this.isTidyDue = await this.cleaner.tidy();
  }

  private breakDown(cause: unknown, batch: readonly WaitingWrite[]): void {
    this.breakdown = new Error(`The swap file takes no more writes after an internal error: ${messageOf(cause)}`, {
      cause,
    });
    this.cleaner.stop();
    for (const write of [...batch, ...this.waiting.splice(0)]) write.reject(this.breakdown);
    this.warn(this.breakdown.message);
  }

  private get canShrink(): boolean {
    return !this.isShrinkPaused && this.cleaner.shouldShrink;
  }

  private async shrink(): Promise<void> {
    this.isShrinkPaused = !(await this.cleaner.shrink());
    this.tidySoon();
  }

  private takeBatch(): WaitingWrite[] {
    let count = 0;
    for (let recordCount = 0; count < this.waiting.length; count++) {
      recordCount += this.waiting[count].records.length;
      if (count > 0 && recordCount > MAX_BATCH_RECORDS) break;
    }
    return this.waiting.splice(0, count);
  }

  /** Settles each of the writes, and returns how many records they had. */
  private async writeBatch(batch: readonly WaitingWrite[]): Promise<number> {
    if (batch.length === 0) return 0;
    const records = batch.flatMap((write) => write.records);
    if (await this.cleaner.makeRoomFor(records)) {
      await this.append(batch, records);
    } else if (batch.length === 1) {
      batch[0].reject(this.fullError());
    } else {
      // Some of them may fit alone.
      for (const write of batch) await this.writeBatch([write]);
    }
    return records.length;
  }

  private async append(batch: readonly WaitingWrite[], records: readonly BackingRecord[]): Promise<void> {
    try {
      const locations = await this.log.append(records);
      for (const write of batch) write.resolve(locations.splice(0, write.records.length));
    } catch (error) {
      for (const write of batch) write.reject(error);
      this.tidySoon();
    }
  }

  private tidySoon(): void {
    this.tidyTimer ??= setTimeout(() => {
      this.tidyTimer = undefined;
      this.isTidyDue = true;
      this.isShrinkPaused = false;
      this.wake();
    }, TIDY_DELAY_MS).unref();
  }
}
