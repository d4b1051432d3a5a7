// The calls that a store can ask of a file thread, besides reads.
import fs, { constants, type BigIntStats } from 'node:fs';
import { dirname } from 'node:path';
import { codeOf } from '#system/errors';
import { isUnsyncableFolder, systemFiles } from '#system/files';
import type { Extent } from '../extents/extent.js';
import { dataExtents, nonZeroExtents, punchHole, zeroRange } from './holes.js';
import { takeKernelLocks } from './kernel-locks.js';

const STAT_BLOCK_BYTES = 512;

export interface FileFacts {
  readonly dev: bigint;
  readonly ino: bigint;
  readonly kind: 'file' | 'block device' | 'other';
  readonly lengthBytes: number;
  /** The room that its blocks take. */
  readonly usedBytes: number;
}

/** The calls of a thread that passes the bytes of writes through `buffer`. */
// eslint-disable-next-line @typescript-eslint/explicit-function-return-type
export function blockingCalls(buffer: Uint8Array) {
  return {
    makeFolder: (path: string): string | undefined => fs.mkdirSync(path, { recursive: true, mode: 0o700 }),
    open,
    takeKernelLocks,
    stat: (descriptor: number): FileFacts => factsIn(fs.fstatSync(descriptor, { bigint: true })),
    statPath: (path: string): FileFacts => factsIn(fs.statSync(path, { bigint: true })),
    freeBytes,
    write: (descriptor: number, length: number, position: number): number =>
      fs.writeSync(descriptor, buffer, 0, length, position),
    setLength: (descriptor: number, lengthBytes: number): void => fs.ftruncateSync(descriptor, lengthBytes),
    makePrivate,
    punchHole,
    zeroRange,
    dataExtents,
    nonZeroExtents: (descriptor: number, range: Extent): Extent[] => nonZeroExtents(descriptor, range, buffer),
    datasync: (descriptor: number): void => fs.fdatasyncSync(descriptor),
    syncFolder,
    remove: (path: string): void => fs.rmSync(path, { force: true }),
    close: (descriptor: number): void => fs.closeSync(descriptor),
  };
}

export type BlockingCalls = ReturnType<typeof blockingCalls>;

function open(path: string, create: boolean): number {
  if (!fs.statSync(path, { throwIfNoEntry: false })?.isBlockDevice()) {
    return fs.openSync(path, constants.O_RDWR | (create ? constants.O_CREAT : 0), 0o600);
  }
  try {
    // Linux then refuses a device that is mounted, is swap or is part of another, and keeps it from becoming so.
    return fs.openSync(path, constants.O_RDWR | constants.O_EXCL);
  } catch (error) {
    if (codeOf(error) !== 'EBUSY') throw error;
    throw Object.assign(new Error('the block device is mounted, or otherwise in use'), { code: 'EBUSY' });
  }
}

/** The node of a block device is the system's, and keeps its mode. */
function makePrivate(descriptor: number): void {
  if (fs.fstatSync(descriptor).isFile()) fs.fchmodSync(descriptor, 0o600);
}

function factsIn(stats: BigIntStats): FileFacts {
  const otherKind = stats.isBlockDevice() ? 'block device' : 'other';
  return {
    dev: stats.dev,
    ino: stats.ino,
    kind: stats.isFile() ? 'file' : otherKind,
    lengthBytes: Number(stats.size),
    usedBytes: Number(stats.blocks) * STAT_BLOCK_BYTES,
  };
}

/** The free room on the file's file system. `Infinity` if it does not tell. */
function freeBytes(descriptor: number, path: string): number {
  // The first name leads to the file even after it has been moved.
  for (const name of [`/proc/self/fd/${descriptor}`, path, dirname(path)]) {
    try {
      const { blocks, bavail, bsize } = fs.statfsSync(name);
      return blocks === 0 ? Infinity : bavail * bsize;
    } catch {
      // Try the next name.
    }
  }
  return Infinity;
}

function syncFolder(path: string): void {
  try {
    systemFiles.syncFolderSync(path);
  } catch (error) {
    if (!isUnsyncableFolder(error)) throw error;
  }
}
