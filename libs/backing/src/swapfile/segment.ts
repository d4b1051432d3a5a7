// | live | dead | live | live | dead | room |      records are packed byte to byte and never cross a segment's edge
// start                              filledBytes
//
// Each record has one entry, a 53-bit number:   | offset 18 | slot 34 | dead 1 |
// Entries are in rising order. They hold no lengths, which the device's index has.
import { grown } from '#system';
import type { Extent } from '../extents/extent.js';

export const MAX_SLOT_COUNT = 2 ** 34;

const SLOT_UNIT = 2;
const OFFSET_UNIT = MAX_SLOT_COUNT * SLOT_UNIT;
const DEAD = 1;

/** One stretch of the swap file, which is filled in order and freed whole. */
export class Segment {
  filledBytes = 0;
  liveBytes = 0;
  /** Transfers under way. No byte of the segment is given to another record until they end. */
  pinCount = 0;
  entryCount = 0;
  /** The group of about equally sparse segments in which the table keeps this one. */
  grade = 0;

  private entries = new Float64Array(0);

  constructor(
    readonly index: number,
    readonly start: number,
  ) {}

  get entryBytes(): number {
    return this.entries.byteLength;
  }

  slotAt(entry: number): number {
    return Math.floor((this.entries[entry] % OFFSET_UNIT) / SLOT_UNIT);
  }

  locationAt(entry: number): number {
    return this.start + Math.floor(this.entries[entry] / OFFSET_UNIT);
  }

  isLive(entry: number): boolean {
    return this.entries[entry] % SLOT_UNIT !== DEAD;
  }

  addEntry(slot: number, location: number): void {
    const entry = this.entryFrom(location);
    this.splice(entry, entry, this.encode(slot, location));
  }

  /** Marks a record dead, and tells whether it was alive. */
  kill(slot: number, location: number): boolean {
    const entry = this.entryFrom(location);
    if (entry === this.entryCount || this.entries[entry] !== this.encode(slot, location)) return false;
    this.entries[entry] += DEAD;
    return true;
  }

  /** The ranges that only dead records cover. */
  *gaps(): Generator<Extent> {
    for (let entry = 0; entry < this.entryCount; entry++) {
      if (this.isLive(entry)) continue;
      const start = this.locationAt(entry);
      while (entry < this.entryCount && !this.isLive(entry)) entry++;
      const end = entry < this.entryCount ? this.locationAt(entry) : this.start + this.filledBytes;
      yield { start, length: end - start };
    }
  }

  /** Drops a gap's dead entries, so that new records can take its first `takenBytes`. The rest stays a gap. */
  narrowGap({ start, length }: Extent, takenBytes: number): void {
    const rest = takenBytes < length ? [this.encode(0, start + takenBytes) + DEAD] : [];
    this.splice(this.entryFrom(start), this.entryFrom(start + length), ...rest);
  }

  /** Drops the room that was kept for more entries. */
  trimEntries(): void {
    if (this.entries.length > this.entryCount) this.entries = this.entries.slice(0, this.entryCount);
  }

  private encode(slot: number, location: number): number {
    return (location - this.start) * OFFSET_UNIT + slot * SLOT_UNIT;
  }

  /** The first entry at or after the location. */
  private entryFrom(location: number): number {
    const least = this.encode(0, location);
    let low = 0;
    for (let high = this.entryCount; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.entries[middle] < least) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private splice(first: number, end: number, ...values: number[]): void {
    const count = this.entryCount - (end - first) + values.length;
    this.entries = grown(this.entries, count);
    if (end < this.entryCount) this.entries.copyWithin(first + values.length, end, this.entryCount);
    this.entries.set(values, first);
    this.entryCount = count;
  }
}
