// Linux has two kinds of lock, and neither sees the other. zswapd has always used flock. QEMU puts shared "open file
// description" locks on single bytes: byte 100 + n says "I use right n", and byte 200 + n says "nobody else may".
// A store takes both kinds. They last until the file is closed. These calls run on a file thread.
import { callFailure, flock, Flock, libc } from '#system/native';

const F_OFD_GETLK = 36;
const F_OFD_SETLK = 37;
const F_RDLCK = 0;
const F_WRLCK = 1;
const F_UNLCK = 2;

const USES = 100;
const FORBIDS = 200;
const [READ, WRITE, RESIZE] = [0, 1, 3];
/** Reading is not forbidden, so that QEMU's tools can still be told to share the file (`--force-share`). */
const OUR_BYTES = [USES + READ, USES + WRITE, USES + RESIZE, FORBIDS + WRITE, FORBIDS + RESIZE];
const RIVAL_BYTES = OUR_BYTES.map((byte) => (byte < FORBIDS ? byte - USES + FORBIDS : byte - FORBIDS + USES));

const fcntl =
  libc?.bind<(descriptor: number, command: number, lock: BigInt64Array) => number>('int fcntl(int, int, void *)');

/** Locks the file, or returns who has it. A file system without locks counts as free. */
export function takeKernelLocks(descriptor: number): 'zswapd' | 'other' | undefined {
  if (!flock || !fcntl) return undefined;
  if (isRefusal(flock(descriptor, Flock.exclusiveNow))) return 'zswapd';

  // Ours are set before the rivals are looked for, so of two programs that start together at least one gives way.
  if (OUR_BYTES.some((byte) => isRefusal(fcntl(descriptor, F_OFD_SETLK, byteLock(F_RDLCK, byte))))) return 'other';
  const isTaken = (byte: number): boolean => {
    const lock = byteLock(F_WRLCK, byte);
    return fcntl(descriptor, F_OFD_GETLK, lock) === 0 && new Int16Array(lock.buffer)[0] !== F_UNLCK;
  };
  return RIVAL_BYTES.some(isTaken) ? 'other' : undefined;
}

function isRefusal(result: number): boolean {
  return result === -1 && ['EAGAIN', 'EACCES'].includes(callFailure('lock').code ?? '');
}

/** A `struct flock`: type and whence in 16 bits each, then start, length and pid. */
function byteLock(type: number, byte: number): BigInt64Array {
  const lock = BigInt64Array.of(0n, BigInt(byte), 1n, 0n);
  new Int16Array(lock.buffer)[0] = type;
  return lock;
}
