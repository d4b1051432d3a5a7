// | live | dead | live | live | dead | room |      records are packed byte to byte and never cross a segment's edge
// start                              filledBytes
//
// Each record has one entry, slot x 2^18 + offset, which stays when it dies: the device's index knows which ones live.
import { grown } from '#system';
import { MAX_SEGMENT_BYTES } from './header.js';

export const MAX_SLOT_COUNT = 2 ** 53 / MAX_SEGMENT_BYTES;

/** One stretch of the swap file, which is filled once and freed whole. */
export class Segment {
  filledBytes = 0;
  liveBytes = 0;
  /** Transfers under way. The segment's place is not given to another until they end. */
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

  addEntry(slot: number, location: number): void {
    this.entries = grown(this.entries, this.entryCount + 1);
    this.entries[this.entryCount++] = slot * MAX_SEGMENT_BYTES + (location - this.start);
  }

  slotAt(entry: number): number {
    return Math.floor(this.entries[entry] / MAX_SEGMENT_BYTES);
  }

  locationAt(entry: number): number {
    return this.start + (this.entries[entry] % MAX_SEGMENT_BYTES);
  }

  /** Drops the room that was kept for more entries. */
  trimEntries(): void {
    if (this.entries.length > this.entryCount) this.entries = this.entries.slice(0, this.entryCount);
  }
}
