import { addressOf, callFailure, libc } from '#system';

const RWF_NOWAIT = 8;
/** Copying more than this would hold up other requests, and is worth the trip to a thread. */
const MAX_BYTES = 64 * 1024;

type Preadv2 = (descriptor: number, vector: BigUint64Array, count: number, position: number, flags: number) => number;

const preadv2 = libc?.bindIfPresent<Preadv2>('intptr_t preadv2(int, void *, int, int64_t, int)');
/** A `struct iovec`: an address and a length. */
const vector = new BigUint64Array(2);

/**
 * Reads as much of `target` as the page cache has, without waiting for the disk, and returns the count of bytes. The
 * trip to a file thread takes far longer than such a read. An error gives 0, and the ordinary read names it.
 */
export function readCached(descriptor: number, target: Uint8Array, position: number): number {
  return target.length > MAX_BYTES ? 0 : Math.max(0, readWithoutWaiting(descriptor, target, position));
}

/** False where `readCached` could never get anything, as on tmpfs, NFS or FUSE. */
export function hasCachedReads(descriptor: number): boolean {
  return readWithoutWaiting(descriptor, Buffer.allocUnsafeSlow(1), 0) >= 0 || callFailure('preadv2').code === 'EAGAIN';
}

function readWithoutWaiting(descriptor: number, target: Uint8Array, position: number): number {
  if (!preadv2) return 0;
  vector[0] = (addressOf(target.buffer as ArrayBuffer) as bigint) + BigInt(target.byteOffset);
  vector[1] = BigInt(target.length);
  return preadv2(descriptor, vector, 1, position, RWF_NOWAIT);
}
