import { fstatSync } from 'node:fs';
import { callFailure } from '#system';
import { ProtocolViolation } from './protocol.js';
import { Fcntl, fcntl, fstatfs, madvise, mmap, munlock, munmap } from './system-calls.js';

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const [MADV_DONTFORK, MADV_DONTDUMP] = [10, 16];
const F_SEAL_SHRINK = 2;
const HUGETLBFS_MAGIC = 0x9584_58f6n;
/** A multiple of every kernel's ordinary page size. */
const ALIGNMENT_BYTES = 65_536;
const MAX_BACKGROUND_UNMAPS = 32;

let backgroundUnmaps = 0;

/** A part of a file that the front end shares with us. Nothing may touch it after `unmap`. */
export class Mapping {
  /** Where the part's first byte lies. */
  readonly address: number;
  private readonly start: number;
  private readonly mappedBytes: number;

  /** The descriptor stays the caller's. Without `allowUnsafe`, a file that could kill the process is refused. */
  constructor(descriptor: number, offset: number, sizeBytes: number, allowUnsafe: boolean) {
    const hugePageBytes = hugePageBytesOf(descriptor);
    if (!allowUnsafe) checkSafe(descriptor, hugePageBytes);
    const file = fstatSync(descriptor);
    if (!file.isFile() || offset + sizeBytes > file.size)
      throw new ProtocolViolation('it shared memory that lies beyond the end of its file');

    const unitBytes = hugePageBytes ?? ALIGNMENT_BYTES;
    const leadBytes = offset % unitBytes;
    this.mappedBytes = Math.ceil((leadBytes + sizeBytes) / unitBytes) * unitBytes;
    this.start = mmap(0, this.mappedBytes, PROT_READ_WRITE, MAP_SHARED, descriptor, offset - leadBytes);
    if (this.start === -1) throw new ProtocolViolation(`its memory cannot be used: ${callFailure('mmap').message}`);
    this.address = this.start + leadBytes;
    // In a process that has locked its memory, each page that we touch would otherwise stay in RAM for good.
    munlock(this.start, this.mappedBytes);
    madvise(this.start, this.mappedBytes, MADV_DONTDUMP);
    madvise(this.start, this.mappedBytes, MADV_DONTFORK);
  }

  /** After its front end has gone, this frees all of a guest's RAM. That can take seconds, so a thread does it. */
  unmap(): void {
    if (backgroundUnmaps >= MAX_BACKGROUND_UNMAPS) return void munmap(this.start, this.mappedBytes);
    backgroundUnmaps++;
    munmap.async(this.start, this.mappedBytes, () => backgroundUnmaps--);
  }
}

/** Touching a page that its file cannot give is SIGBUS, which JavaScript cannot catch. */
function checkSafe(descriptor: number, hugePageBytes: number | undefined): void {
  const advice = 'or set sockets.allowUnsafeMemory';
  if (hugePageBytes !== undefined)
    throw new ProtocolViolation(`its memory is in huge pages, which can run out; give it ordinary ones, ${advice}`);
  // This works on a memfd that allows seals and has none yet.
  fcntl(descriptor, Fcntl.addSeals, F_SEAL_SHRINK);
  const seals = fcntl(descriptor, Fcntl.getSeals, 0);
  if (seals < 0 || !(seals & F_SEAL_SHRINK))
    throw new ProtocolViolation(`its memory is a file that could be truncated; give it a sealed memfd, ${advice}`);
}

function hugePageBytesOf(descriptor: number): number | undefined {
  // struct statfs begins with the file system's type and its block size.
  const fields = new BigUint64Array(16);
  return fstatfs(descriptor, fields) === 0 && fields[0] === HUGETLBFS_MAGIC ? Number(fields[1]) : undefined;
}
