// On a full disk the file cannot grow, and the cleaner has nowhere to copy to, however many records are released. The
// way out is to write over dead records, which is slow but needs no new blocks.
import type { BackingRecord } from '../store/backing-store.js';
import type { Extent } from '../extents/extent.js';
import type { LockedFile } from '../files/locked-file.js';
import type { SegmentTable } from './segment-table.js';
import type { Segment } from './segment.js';

const MAX_SEGMENTS_SEARCHED = 64;

interface Filling {
  readonly segment: Segment;
  readonly gap: Extent;
  /** Positions in the list of records. */
  readonly members: readonly number[];
}

/** Writes all the records over dead ones and returns their locations; `undefined` if they do not all find a gap. */
export async function fillGaps(
  file: LockedFile,
  table: SegmentTable,
  records: readonly BackingRecord[],
): Promise<number[] | undefined> {
  const fillings = plan(table, records);
  if (!fillings) return undefined;

  for (const { segment } of fillings) table.pin(segment);
  try {
    for (const { gap, members } of fillings) {
      const parts = members.map((member) => records[member].data);
      await file.write(parts, gap.start);
    }
    return commit(table, fillings, records);
  } finally {
    for (const { segment } of fillings) table.unpin(segment);
  }
}

function plan(table: SegmentTable, records: readonly BackingRecord[]): Filling[] | undefined {
  const lengthOf = (member: number): number => records[member].data.length;
  const unplaced = [...records.keys()].sort((a, b) => lengthOf(a) - lengthOf(b));
  const fillings: Filling[] = [];
  let searched = 0;
  for (const segment of table.bySparseness()) {
    if (++searched > MAX_SEGMENTS_SEARCHED) break;
    // A read may still want a record that has died since it began.
    if (segment.pinCount > 0) continue;
    for (const gap of segment.gaps()) {
      const members: number[] = [];
      for (let roomBytes = gap.length; unplaced.length > 0 && lengthOf(unplaced[0]) <= roomBytes;) {
        const longest = unplaced.findLastIndex((member) => lengthOf(member) <= roomBytes);
        roomBytes -= lengthOf(unplaced[longest]);
        members.push(...unplaced.splice(longest, 1));
      }
      if (members.length > 0) fillings.push({ segment, gap, members });
      if (unplaced.length === 0) return fillings;
    }
  }
  return undefined;
}

function commit(table: SegmentTable, fillings: readonly Filling[], records: readonly BackingRecord[]): number[] {
  const locations = new Array<number>(records.length);
  for (const { segment, gap, members } of fillings) {
    const takenBytes = members.reduce((sum, member) => sum + records[member].data.length, 0);
    segment.narrowGap(gap, takenBytes);
    let location = gap.start;
    for (const member of members) {
      const { slot, data } = records[member];
      table.add(segment, slot, location, data.length);
      locations[member] = location;
      location += data.length;
    }
  }
  return locations;
}
