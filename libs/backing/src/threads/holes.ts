// Holes in files, which Node.js has no calls for. These run on a file thread.
import { readSync } from 'node:fs';
import { callFailure, libc } from '#system/native';
import type { Extent } from '../extents/extent.js';

const FALLOC_FL_KEEP_SIZE = 1;
const FALLOC_FL_PUNCH_HOLE = 2;
const FALLOC_FL_ZERO_RANGE = 16;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const ZERO_BLOCK = Buffer.alloc(4096);

type NativeCall = (...values: number[]) => number;

const fallocate = libc?.bind<NativeCall>('int fallocate(int, int, int64_t, int64_t)');
const lseek = libc?.bind<NativeCall>('int64_t lseek(int, int64_t, int)');

/** Turns a range into zeros that take no room, and tells whether that could be done. */
export function punchHole(descriptor: number, { start, length }: Extent): boolean {
  return fallocate?.(descriptor, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, start, length) === 0;
}

/** Turns a range into zeros that keep their blocks, and tells whether that could be done. */
export function zeroRange(descriptor: number, { start, length }: Extent): boolean {
  return fallocate?.(descriptor, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE, start, length) === 0;
}

/** The parts of a range that are not holes, if the system can tell. */
export function dataExtents(descriptor: number, range: Extent): Extent[] | undefined {
  if (!lseek) return undefined;
  const end = range.start + range.length;
  const extents: Extent[] = [];
  for (let position = range.start; position < end;) {
    const start = lseek(descriptor, position, SEEK_DATA);
    // Only ENXIO means that no data follows.
    if (start < 0) return callFailure('lseek').code === 'ENXIO' ? extents : undefined;
    if (start >= end) break;
    position = lseek(descriptor, start, SEEK_HOLE);
    if (position <= start) return undefined;
    extents.push({ start, length: Math.min(position, end) - start });
  }
  return extents;
}

/** The blocks of a range that hold anything but zeros, and so cannot be holes. It reads them into `buffer`. */
export function nonZeroExtents(descriptor: number, range: Extent, buffer: Uint8Array): Extent[] {
  const end = range.start + range.length;
  const extents: { start: number; length: number }[] = [];
  for (let position = range.start; position < end;) {
    const bytesRead = readSync(descriptor, buffer, 0, Math.min(buffer.length, end - position), position);
    if (bytesRead === 0) break;
    for (let offset = 0; offset < bytesRead; offset += ZERO_BLOCK.length) {
      const length = Math.min(ZERO_BLOCK.length, bytesRead - offset);
      if (ZERO_BLOCK.compare(buffer, offset, offset + length, 0, length) === 0) continue;
      const last = extents.at(-1);
      if (last && last.start + last.length === position + offset) last.length += length;
      else extents.push({ start: position + offset, length });
    }
    position += bytesRead;
  }
  return extents;
}
