import { setImmediate as nextTurn } from 'node:timers/promises';
import type { LockedFile } from '../files/locked-file.js';
import { BackingError } from '../store/backing-error.js';
import type { BackingRecord, PlacementIndex } from '../store/backing-store.js';
import type { SegmentLog } from './segment-log.js';
import type { SegmentTable } from './segment-table.js';
import type { Segment } from './segment.js';

// File sizes, as multiples of the live bytes. They lie apart so that the file does not grow and shrink by turns.
const GROW_TO = 1.35;
const SHRINK_FROM = 1.45;
const SHRINK_TO = 1.25;
/** The room that records take when freshly packed, with a margin. */
const PACKED = 1.1;
const SLACK_SEGMENTS = 2;

/** A segment of tiny records has many thousands, too many for one turn of the event loop. */
const ENTRIES_PER_TURN = 512;
const RETRY_MS = 2000;

export interface CleanerParts {
  readonly file: LockedFile;
  readonly table: SegmentTable;
  readonly log: SegmentLog;
  readonly index: PlacementIndex;
  /** What `maxSize` allows. One segment is kept free for the cleaner, which must write before it can free. */
  readonly maxSegments: number;
  warn(message: string): void;
}

/** Keeps the swap file near the size of its live records, by moving them out of sparse segments and off its end. */
export class Cleaner {
  private isStopped = false;
  private isShrinking = false;
  /** Segments that could not be emptied, and wait for another try. */
  private readonly stuck = new Set<Segment>();
  private hasWarned = false;
  /** The most segments while cleaning. A file filled under a larger `maxSize` needs more than `maxSegments` to shrink. */
  private ceilingSegments: number | undefined;
  private buffer: Buffer | undefined;

  constructor(private readonly parts: CleanerParts) {}

  get metadataBytes(): number {
    return this.buffer?.length ?? 0;
  }

  get shouldShrink(): boolean {
    const { table, maxSegments } = this.parts;
    const allowed = this.segmentsFor(table.liveBytes * (this.isShrinking ? SHRINK_TO : SHRINK_FROM)) + SLACK_SEGMENTS;
    return !this.isStopped && table.span > Math.min(allowed, maxSegments);
  }

  /** No record moves once the step under way has ended. */
  stop(): void {
    this.isStopped = true;
  }

  /** Cleans until the records can be appended without the file outgrowing its data. False if `maxSize` forbids them. */
  async makeRoomFor(records: readonly BackingRecord[]): Promise<boolean> {
    const { table, log, maxSegments } = this.parts;
    const addedBytes = records.reduce((sum, { data }) => sum + data.length, 0);
    for (;;) {
      const liveBytes = table.liveBytes + addedBytes;
      if (liveBytes > (maxSegments - 1) * table.segmentBytes) return false;

      const needed = log.segmentsNeededFor(records);
      const count = table.count + needed;
      const fits = count < maxSegments;
      const allowed = this.segmentsFor(Math.max(table.liveBytes * GROW_TO, liveBytes * PACKED)) + 1;
      // A write never takes the last free place, or the cleaner would lengthen the file each time it ran.
      if (fits && (needed === 0 || count <= allowed || count < table.span)) return true;
      if (!(await this.freeSomething())) return fits;
    }
  }

  /** Takes one step towards a shorter file, and tells whether it got anywhere. */
  async shrink(): Promise<boolean> {
    this.isShrinking = true;
    const hasAdvanced = await this.shorten();
    this.isShrinking = this.shouldShrink;
    return hasAdvanced;
  }

  /** Takes one step of what can wait for a quiet moment, and tells whether there was any. */
  async tidy(): Promise<boolean> {
    const { table, log } = this.parts;
    if (this.isStopped) return false;
    if (log.head?.liveBytes === 0) log.finishHead();
    if (table.span > 0 && !table.last) return this.truncate();
    return log.punchNext().catch((error: unknown) => this.complain(error));
  }

  private segmentsFor(bytes: number): number {
    return Math.floor(bytes / this.parts.table.segmentBytes);
  }

  private async shorten(): Promise<boolean> {
    const { table } = this.parts;
    const { last } = table;
    if (!last) return this.truncate();
    if (last.liveBytes === 0 || table.count === table.span) return this.freeSomething();
    return !this.stuck.has(last) && this.evacuate(last);
  }

  private async truncate(): Promise<boolean> {
    try {
      await this.parts.log.truncate();
      return true;
    } catch (error) {
      return this.complain(error);
    }
  }

  /** Takes one step towards a free segment. Returns false if there is nothing left to try. */
  private async freeSomething(): Promise<boolean> {
    const { table, log } = this.parts;
    if (log.head?.liveBytes === 0) {
      log.finishHead();
      return true;
    }
    const drained = table.nextDrained();
    if (drained) return drained.then(() => true);

    const [victim] = table.bySparseness();
    if (!victim || this.isStopped) return false;
    if (!this.stuck.has(victim)) return this.evacuate(victim);
    table.setAside(victim);
    return true;
  }

  /** Moves the segment's live records to the head of the log, and tells whether that emptied it. */
  private async evacuate(segment: Segment): Promise<boolean> {
    const { table, log, maxSegments } = this.parts;
    this.ceilingSegments ??= Math.max(maxSegments, table.count + 1);
    const needsSegment = segment === log.head || segment.liveBytes > log.headRoomBytes;
    if (needsSegment && table.count >= this.ceilingSegments) return false;

    table.pin(segment);
    if (segment === log.head) log.finishHead();
    try {
      await this.moveRecords(segment);
    } catch (error) {
      this.complain(error);
    }
    table.unpin(segment);

    if (segment.liveBytes > 0) this.retryLater(segment);
    else this.hasWarned = false;
    return segment.liveBytes === 0;
  }

  private async moveRecords(segment: Segment): Promise<void> {
    const { file, table } = this.parts;
    // Only records that are in the device's index can be moved. A writer has until the next turn to enter its own.
    await nextTurn();
    this.buffer ??= Buffer.allocUnsafeSlow(table.segmentBytes);
    const filled = this.buffer.subarray(0, segment.filledBytes);
    const contents = filled.subarray(0, await file.readUpTo(filled, segment.start));

    for (let entry = 0; entry < segment.entryCount && segment.liveBytes > 0; entry += ENTRIES_PER_TURN) {
      if (entry > 0) await nextTurn();
      await this.relocate(this.liveRecords(segment, contents, entry));
    }
  }

  private liveRecords(segment: Segment, contents: Uint8Array, firstEntry: number): LiveRecord[] {
    const records: LiveRecord[] = [];
    for (let entry = firstEntry; entry < Math.min(firstEntry + ENTRIES_PER_TURN, segment.entryCount); entry++) {
      if (!segment.isLive(entry)) continue;
      const slot = segment.slotAt(entry);
      const from = segment.locationAt(entry);
      const length = this.parts.index.lengthAt(slot, from);
      if (length === 0) continue;
      const data = contents.subarray(from - segment.start, from - segment.start + length);
      if (data.length < length) throw new BackingError(`The ${this.parts.file.label} has been truncated`);
      records.push({ slot, from, data });
    }
    return records;
  }

  private async relocate(records: readonly LiveRecord[]): Promise<void> {
    const { table, log, index } = this.parts;
    const locations = await log.append(records);
    records.forEach(({ slot, from, data }, position) => {
      // The copy is dropped if the record was released meanwhile, or if its place may have been saved already.
      const to = locations[position];
      const isMoved = !this.isStopped && index.move(slot, from, to);
      table.release({ slot, location: isMoved ? from : to, length: data.length });
    });
  }

  private retryLater(segment: Segment): void {
    this.stuck.add(segment);
    setTimeout(() => {
      this.stuck.delete(segment);
      this.parts.table.review(segment);
    }, RETRY_MS).unref();
  }

  /** Trouble with the disk costs only room, so it is reported once. Anything else is a broken invariant. */
  private complain(error: unknown): false {
    if (!(error instanceof BackingError)) throw error;
    if (!this.hasWarned) this.parts.warn(`Room in the swap file cannot be reclaimed for now. ${error.message}`);
    this.hasWarned = true;
    return false;
  }
}

interface LiveRecord extends BackingRecord {
  readonly from: number;
}
