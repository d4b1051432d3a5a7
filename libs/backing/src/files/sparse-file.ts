// Holes in files, which Node.js has no calls for. These wait on the disk, so they run on libuv's threads.
import type { FileHandle } from 'node:fs/promises';
import { callFailure, libc } from '#system';
import type { Extent } from '../extents/extent.js';

const FALLOC_FL_KEEP_SIZE = 1;
const FALLOC_FL_PUNCH_HOLE = 2;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;

interface NativeCall {
  (...values: number[]): number;
  async(...values: [...number[], (error: unknown, result: number) => void]): void;
}

const fallocate = libc?.bind<NativeCall>('int fallocate(int, int, int64_t, int64_t)');
const lseek = libc?.bind<NativeCall>('int64_t lseek(int, int64_t, int)');

/** koffi queues only so many calls, and a file system would run one file's calls in turn anyway. */
const lastCalls = new WeakMap<FileHandle, Promise<unknown>>();

function callInTurn(call: NativeCall, handle: FileHandle, ...values: number[]): Promise<number> {
  const start = (): Promise<number> =>
    new Promise((resolve, reject) => {
      call.async(handle.fd, ...values, (error, result) => (error ? reject(error) : resolve(result)));
    });
  const result = (lastCalls.get(handle) ?? Promise.resolve()).then(start, start);
  lastCalls.set(handle, result);
  return result;
}

export async function punchHole(handle: FileHandle, position: number, lengthBytes: number): Promise<boolean> {
  const mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
  return fallocate !== undefined && (await callInTurn(fallocate, handle, mode, position, lengthBytes)) === 0;
}

export async function findDataExtents(handle: FileHandle, endBytes: number): Promise<Extent[] | undefined> {
  if (!lseek) return undefined;
  const extents: Extent[] = [];
  for (let position = 0; position < endBytes;) {
    const start = await callInTurn(lseek, handle, position, SEEK_DATA);
    if (start < 0) {
      // errno stayed on the other thread, and only ENXIO means that no data follows.
      const isPastData = lseek(handle.fd, position, SEEK_DATA) < 0 && callFailure('lseek').code === 'ENXIO';
      return isPastData ? extents : undefined;
    }
    if (start >= endBytes) break;
    position = await callInTurn(lseek, handle, start, SEEK_HOLE);
    if (position <= start) return undefined;
    extents.push({ start, length: Math.min(position, endBytes) - start });
  }
  return extents;
}
