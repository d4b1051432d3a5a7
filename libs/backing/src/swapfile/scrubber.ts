import { setTimeout as sleep } from 'node:timers/promises';
import type { Extent } from '../extents/extent.js';
import type { LockedFile } from '../files/locked-file.js';
import type { PlacementIndex } from '../store/backing-store.js';
import type { SegmentLog } from './segment-log.js';
import type { SegmentTable } from './segment-table.js';
import type { Segment } from './segment.js';
import type { WriteQueue } from './write-queue.js';

const READ_WAIT_MS = 2;

export interface ScrubberParts {
  readonly file: LockedFile;
  readonly table: SegmentTable;
  readonly log: SegmentLog;
  readonly queue: WriteQueue;
  readonly index: PlacementIndex;
}

/** Writes zeros over all of the file that is no live record, a segment's place at each step, and then syncs it. */
export async function* scrubFile(parts: ScrubberParts): AsyncGenerator<void> {
  const { file, table, queue } = parts;
  const buffer = Buffer.allocUnsafeSlow(table.segmentBytes);
  // A partition, or a file that was allocated ahead, goes on behind the table's last place.
  const lengthBytes = await file.measure();
  for (let place = 0; table.startOf(place) < lengthBytes; yield) {
    if (await queue.between(() => scrubPlace(parts, table.startOf(place), buffer))) place++;
    else await sleep(READ_WAIT_MS);
  }
  await file.sync();
}

/** Tells whether it is done. It is not while a read is under way, which may want a record that has died since. */
async function scrubPlace({ file, table, log, index }: ScrubberParts, start: number, buffer: Buffer): Promise<boolean> {
  const segment = table.segmentAt(start);
  if (segment && segment.pinCount > (segment === log.head ? 1 : 0)) return false;
  const gaps = [...gapsIn({ start, length: table.segmentBytes }, segment ? liveRecords(segment, index) : [])];
  const contents = buffer.subarray(0, await file.readUpTo(buffer, start));
  for (const gap of gaps) {
    // Zeros are left alone at both ends, since writing them could fill a hole.
    const bytes = contents.subarray(gap.start - start, gap.start - start + gap.length);
    const first = bytes.findIndex(Boolean);
    if (first >= 0)
      await file.write([bytes.subarray(first, bytes.findLastIndex(Boolean) + 1).fill(0)], gap.start + first);
  }
  return true;
}

function* liveRecords(segment: Segment, index: PlacementIndex): Generator<Extent> {
  for (let entry = 0; entry < segment.entryCount; entry++) {
    if (!segment.isLive(entry)) continue;
    const start = segment.locationAt(entry);
    const next = entry + 1 < segment.entryCount ? segment.locationAt(entry + 1) : segment.start + segment.filledBytes;
    // A record that was just written is not in the device's index yet. It ends where the next one begins.
    yield { start, length: index.lengthAt(segment.slotAt(entry), start) || next - start };
  }
}

/** @param records in rising order */
function* gapsIn(place: Extent, records: Iterable<Extent>): Generator<Extent> {
  let start = place.start;
  for (const record of [...records, { start: place.start + place.length, length: 0 }]) {
    if (record.start > start) yield { start, length: record.start - start };
    start = Math.max(start, record.start + record.length);
  }
}
