import { BackingError } from '../store/backing-error.js';
import type { BackingRecord, Placement } from '../store/backing-store.js';
import type { LockedFile } from '../files/locked-file.js';
import { fillGaps } from './gap-filler.js';
import type { SegmentTable } from './segment-table.js';
import type { Segment } from './segment.js';

/** Each punch holds up the writes behind it, so it covers no more segments than this. */
const MAX_PUNCHED_SEGMENTS = 32;

/** The records of one append that go into one segment. */
interface Stretch {
  readonly segment: Segment;
  readonly start: number;
  readonly records: readonly BackingRecord[];
}

/**
 * Appends records to the swap file, punches holes in it and truncates it. The caller runs one of these at a time, so
 * that a punch or a truncation never hits a place that an append has taken again. In a file of a fixed length,
 * the log grows and shrinks all the same, but the file is neither punched nor truncated.
 */
export class SegmentLog {
  /** The segment that takes the next record. It stays pinned until it is finished. */
  head: Segment | undefined;

  /** Set once a punch has failed. From then on, free places count as used, since they still take room on the disk. */
  private keepsFreePlaces = false;
  private truncationCount = 0;

  constructor(
    private readonly file: LockedFile,
    private readonly table: SegmentTable,
    /** Where the last completed write ends. */
    public lengthBytes: number,
    private readonly fixedBytes?: number,
  ) {}

  get usedBytes(): number {
    const { table } = this;
    const places = this.keepsFreePlaces ? table.span : table.count + table.unpunched.size;
    return Math.min(this.lengthBytes, table.startOf(places));
  }

  get headRoomBytes(): number {
    return this.head ? this.table.segmentBytes - this.head.filledBytes : 0;
  }

  /** Counts a record from before a restart, and tells whether the file has such a place. */
  adopt(placement: Placement): boolean {
    // The length of a fixed file does not tell where its log ends. Its records do.
    const end = placement.location + placement.length;
    if (end > this.lengthBytes && end <= (this.fixedBytes ?? 0)) {
      this.lengthBytes = end;
      this.table.reach(end);
    }
    return this.table.adopt(placement);
  }

  /** How many segments an append of the records would start. */
  segmentsNeededFor(records: readonly BackingRecord[]): number {
    return this.pack(records).length - 1;
  }

  /** Writes all the records and counts them as live, or fails and leaves the table as it was. */
  async append(records: readonly BackingRecord[]): Promise<number[]> {
    try {
      return await this.appendToHead(records);
    } catch (error) {
      const isDiskFull = (error as BackingError).code === 'ENOSPC';
      const locations = isDiskFull ? await fillGaps(this.file, this.table, records) : undefined;
      if (!locations) throw error;
      return locations;
    }
  }

  finishHead(): void {
    const { head } = this;
    this.head = undefined;
    if (head) this.table.finish(head);
  }

  /** Cuts the free places off the end of the file. */
  async truncate(): Promise<void> {
    this.truncationCount++;
    this.table.dropFreeTail();
    this.lengthBytes = Math.min(this.lengthBytes, this.table.startOf(this.table.span));
    if (this.fixedBytes === undefined) await this.file.setLength(this.lengthBytes);
  }

  /** Fails if someone else has cut the file short. */
  async checkLength(): Promise<void> {
    const { lengthBytes, truncationCount } = this;
    const { kind, lengthBytes: size } = await this.file.stat();
    if (kind === 'file' && size < lengthBytes && truncationCount === this.truncationCount) {
      throw new BackingError(`The ${this.file.label} has been truncated to ${size} bytes`);
    }
  }

  /** Gives one run of free places back to the file system, and tells whether there was one. */
  async punchNext(): Promise<boolean> {
    const { unpunched, segmentBytes } = this.table;
    const [first] = unpunched;
    if (first === undefined) return false;
    let count = 0;
    while (count < MAX_PUNCHED_SEGMENTS && unpunched.delete(first + count)) count++;
    const run = { start: this.table.startOf(first), length: count * segmentBytes };
    if (this.fixedBytes === undefined && !(await this.file.punchHole(run))) this.keepsFreePlaces = true;
    return true;
  }

  private async appendToHead(records: readonly BackingRecord[]): Promise<number[]> {
    const [forHead, ...forNew] = this.pack(records);
    const fresh = forNew.map((group) => stretchIn(this.table.create(), group));
    const stretches = this.head && forHead.length > 0 ? [stretchIn(this.head, forHead), ...fresh] : fresh;
    try {
      // After a kill in the middle of cleaning, the place that is kept for the cleaner may be taken.
      if (fresh.some(({ segment }) => this.table.startOf(segment.index + 1) > (this.fixedBytes ?? Infinity)))
        throw new BackingError(`The ${this.file.label} is full`, 'ENOSPC');
      for (const { start, records } of stretches) {
        const parts = records.map(({ data }) => data);
        await this.file.write(parts, start);
      }
    } catch (error) {
      for (const { segment } of fresh) this.table.finish(segment);
      throw error;
    }
    return stretches.flatMap((stretch) => this.commit(stretch));
  }

  /** Splits records into those that fit in the head, and those of each segment after it. */
  private pack(records: readonly BackingRecord[]): BackingRecord[][] {
    const groups: BackingRecord[][] = [[]];
    let roomBytes = this.headRoomBytes;
    for (const record of records) {
      if (record.data.length > roomBytes) {
        groups.push([]);
        roomBytes = this.table.segmentBytes;
      }
      groups[groups.length - 1].push(record);
      roomBytes -= record.data.length;
    }
    return groups;
  }

  private commit({ segment, start, records }: Stretch): number[] {
    if (segment !== this.head) this.finishHead();
    this.head = segment;
    let end = start;
    const locations = records.map(({ slot, data }) => {
      const location = end;
      this.table.add(segment, slot, location, data.length);
      end += data.length;
      return location;
    });
    this.lengthBytes = Math.max(this.lengthBytes, end);
    return locations;
  }
}

function stretchIn(segment: Segment, records: readonly BackingRecord[]): Stretch {
  return { segment, start: segment.start + segment.filledBytes, records };
}
