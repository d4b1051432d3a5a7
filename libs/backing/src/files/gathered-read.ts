import { allFinished } from '#system';
import type { Extent } from '../extents/extent.js';
import type { LockedFile } from './locked-file.js';

const MAX_READ_BYTES = 1024 * 1024;

interface Span {
  readonly start: number;
  end: number;
  readonly members: number[];
}

/** Reads ranges of a file, with one call for those at most `maxGapBytes` apart. It settles only once all calls have. */
export async function readGathered(
  file: LockedFile,
  extents: readonly Extent[],
  maxGapBytes: number,
): Promise<Uint8Array[]> {
  const results = new Array<Uint8Array>(extents.length);
  await allFinished(
    gather(extents, maxGapBytes).map(async ({ start, end, members }) => {
      const bytes = Buffer.allocUnsafeSlow(end - start);
      await file.read(bytes, start);
      for (const member of members) {
        const offset = extents[member].start - start;
        results[member] = bytes.subarray(offset, offset + extents[member].length);
      }
    }),
  );
  return results;
}

function gather(extents: readonly Extent[], maxGapBytes: number): Span[] {
  const spans: Span[] = [];
  for (const member of [...extents.keys()].sort((a, b) => extents[a].start - extents[b].start)) {
    const { start, length } = extents[member];
    const last = spans.at(-1);
    if (last && start - last.end <= maxGapBytes && start + length - last.start <= MAX_READ_BYTES) {
      last.end = Math.max(last.end, start + length);
      last.members.push(member);
    } else {
      spans.push({ start, end: start + length, members: [member] });
    }
  }
  return spans;
}
