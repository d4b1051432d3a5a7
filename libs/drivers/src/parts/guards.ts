import type { MallocError } from '#zpool';

/** Why an object of `size` bytes cannot be had from a driver that takes up to `largestBytes`, if it cannot. */
export function sizeError(size: number, largestBytes: number): MallocError | undefined {
  if (!Number.isInteger(size) || size < 1) return 'EINVAL';
  return size > largestBytes ? 'ENOSPC' : undefined;
}

export function notLive(handle: number): Error {
  return new Error(`Handle ${handle} is not live in this pool`);
}

export function assertFits(data: Uint8Array, capacityBytes: number): void {
  if (data.length > capacityBytes) {
    throw new RangeError(`${data.length} bytes do not fit an object of ${capacityBytes}`);
  }
}

export function invariant(holds: boolean, breach: string): void {
  if (!holds) throw new Error(`The pool is corrupt: ${breach}`);
}
