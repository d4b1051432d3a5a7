// `lockMemory` locks a page when the process touches it. Two kinds of shared memory are not touched in that way, and
// could be swapped out to the daemon itself: what an earlier process left, and the catalog, which is never mapped.
import { closeSync, fstatSync, openSync, readFileSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { callFailure, libc } from '#system';
import { succeeds, systemCall } from './system-calls.js';

const [SEEK_DATA, SEEK_HOLE] = [3, 4];
const MLOCK_ONFAULT = 1;
const PROT_READ = 1;
const MAP_SHARED = 1;
const CATALOG_CHECK_MS = 1000;

type Call = (...values: number[]) => number | bigint;

const lseek = libc?.bind<Call>('int64_t lseek(int, int64_t, int)') as Call;
const mmap = libc?.bind<Call>('intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)') as Call;
const mlock2 = systemCall('mlock2', 'uintptr_t, size_t, int');
const munmap = systemCall('munmap', 'uintptr_t, size_t');

/** To be called once the cache has taken up the folder, in a process whose memory is locked. */
export function lockSharedMemory(folder: string): void {
  const realFolder = realpathSync(folder);
  const mappings = readFileSync('/proc/self/maps', 'utf8').matchAll(/^(\w+)-(\w+) rw-s (\w+) \S+ \d+ +(.*)$/gm);
  for (const [, start, end, position, file] of mappings) {
    if (dirname(file) === realFolder)
      lockUsedPages(file, parseInt(start, 16), parseInt(end, 16), parseInt(position, 16));
  }
  keepLocked(join(folder, 'catalog'));
}

/** Locking a hole would fill it, so only the file's data is locked. */
function lockUsedPages(file: string, start: number, end: number, position: number): void {
  const descriptor = openSync(file, 'r');
  const addressOfNext = (whence: number, address: number): number => {
    const found = Number(lseek(descriptor, position + address - start, whence));
    return found < 0 ? end : Math.min(end, start + found - position);
  };
  try {
    for (let first = addressOfNext(SEEK_DATA, start); first < end;) {
      const last = addressOfNext(SEEK_HOLE, first);
      mlock2(first, last - first, 0);
      // The pages stay locked, and the kernel joins the pieces of the mapping again. It allows only so many.
      mlock2(first, last - first, MLOCK_ONFAULT);
      first = addressOfNext(SEEK_DATA, last);
    }
  } finally {
    closeSync(descriptor);
  }
}

/** For a small file that grows, and is sometimes replaced. */
function keepLocked(file: string): void {
  let unlock: (() => unknown) | undefined;
  const renew = (): void => {
    const descriptor = openSync(file, 'r');
    try {
      const { size } = fstatSync(descriptor);
      const address = Number(mmap(0, size, PROT_READ, MAP_SHARED, descriptor, 0));
      if (address === -1) throw callFailure('mmap');
      succeeds(() => mlock2(address, size, 0));
      unlock?.();
      unlock = () => munmap(address, size);
    } finally {
      closeSync(descriptor);
    }
  };
  succeeds(renew);
  setInterval(() => succeeds(renew), CATALOG_CHECK_MS).unref();
}
