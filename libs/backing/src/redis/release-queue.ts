import { ExtentSet } from '../extents/extent-set.js';
import { fieldOf, RUN_LENGTH, runOf } from './keyspace.js';

/** At 32 bytes an extent, the queue takes at most 32 MiB. */
const MAX_EXTENTS = 2 ** 20;
const RUNS_PER_ROUND = 16;
/** Releases come in bursts, and a short wait lets one command take many. */
const GATHER_MS = 20;
const RETRY_MS = 1000;

/** Deletes released records from the servers in the background, and tries again for as long as that fails. */
export class ReleaseQueue {
  private readonly pending = new ExtentSet();
  private readonly readerCounts = new Map<number, number>();
  /** Where the next round starts. If each started at 0, the runs on one dead server would hold up all the others. */
  private nextRun = 0;
  private timer: NodeJS.Timeout | undefined;
  private draining: Promise<void> | undefined;
  private isStopped = false;
  private hasOverflowed = false;

  constructor(
    private readonly deleteFields: (run: number, fields: number[]) => Promise<unknown>,
    private readonly warn: (message: string) => void,
  ) {}

  get metadataBytes(): number {
    return this.pending.metadataBytes;
  }

  add(location: number, count: number): void {
    if (this.pending.extentCount < MAX_EXTENTS) {
      this.pending.add(location, count);
    } else if (!this.hasOverflowed) {
      this.hasOverflowed = true;
      this.warn('Too many deletions wait for Redis. Some freed records will stay there until the device is reset.');
    }
    this.drainIn(GATHER_MS);
  }

  /** Deletes nothing more from the run until `read` ends, however often it is retried. */
  async whileReading<T>(run: number, read: () => Promise<T>): Promise<T> {
    this.readerCounts.set(run, (this.readerCounts.get(run) ?? 0) + 1);
    try {
      return await read();
    } finally {
      const others = (this.readerCounts.get(run) ?? 1) - 1;
      if (others > 0) this.readerCounts.set(run, others);
      else this.readerCounts.delete(run);
    }
  }

  /** Deletes all that it can, and stops at the first failure. */
  drain(): Promise<void> {
    return (this.draining ??= this.runRounds().then((delayMs) => {
      this.draining = undefined;
      if (this.pending.total > 0) this.drainIn(delayMs);
    }));
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  private drainIn(delayMs: number): void {
    if (this.isStopped || this.draining) return;
    this.timer ??= setTimeout(() => {
      this.timer = undefined;
      void this.drain();
    }, delayMs).unref();
  }

  /** Returns how long to wait before trying what is left. */
  private async runRounds(): Promise<number> {
    while (!this.isStopped) {
      const startsOver = this.nextRun === 0;
      const round = this.nextRound();
      if (round.length === 0 && startsOver) break;
      const outcomes = await Promise.allSettled(round.map((locations) => this.delete(locations)));
      if (outcomes.some(({ status }) => status === 'rejected')) return RETRY_MS;
    }
    return GATHER_MS;
  }

  /** The pending locations of the next few runs, by run. */
  private nextRound(): number[][] {
    const round: number[][] = [];
    while (round.length < RUNS_PER_ROUND) {
      const [next] = this.pending.from(this.nextRun * RUN_LENGTH);
      if (!next) {
        this.nextRun = 0;
        break;
      }
      const run = runOf(next.start);
      this.nextRun = run + 1;
      if (!this.readerCounts.has(run)) round.push(this.pendingBetween(next.start, this.nextRun * RUN_LENGTH));
    }
    return round;
  }

  private pendingBetween(first: number, end: number): number[] {
    const locations: number[] = [];
    for (const { start, length } of this.pending.from(first)) {
      if (start >= end) break;
      for (let location = start; location < Math.min(start + length, end); location++) locations.push(location);
    }
    return locations;
  }

  private async delete(locations: readonly number[]): Promise<void> {
    await this.deleteFields(runOf(locations[0]), locations.map(fieldOf));
    for (let first = 0, end = 1; first < locations.length; first = end++) {
      while (locations[end] === locations[end - 1] + 1) end++;
      this.pending.delete(locations[first], end - first);
    }
  }
}
