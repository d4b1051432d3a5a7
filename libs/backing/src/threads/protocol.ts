// What the main thread and a file thread share. The main thread sets `state`, which wakes the thread, and the thread
// answers with a message. A request is a message too, except for reads: copying them would slow each by a tenth.
//
// reads   | descriptor | count | length | position | length | position | ... |     each length becomes the count read
import type { BlockingCalls } from './blocking-calls.js';

/** The most that one call moves. */
export const BUFFER_BYTES = 1024 * 1024;
/** A trip to a thread costs more than a small read. More reads in one call would leave the disk with too few at once. */
export const MAX_READS = 4;

export const State = { starting: 0, idle: 1, message: 2, reads: 3 } as const;

export interface SharedMemory {
  readonly state: Int32Array;
  readonly reads: Float64Array;
  /** The bytes of a write, or those of the reads, one after the other. */
  readonly buffer: Uint8Array;
}

export type Request = [name: keyof BlockingCalls, ...values: unknown[]];
export type Reply = { readonly value: unknown } | { readonly failure: string; readonly code?: string };

/** The message that says that the thread has started, or has done its reads. */
export const DONE = 0;

export function createSharedMemory(): SharedMemory {
  return {
    state: new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)),
    reads: new Float64Array(new SharedArrayBuffer(2 * (1 + MAX_READS) * Float64Array.BYTES_PER_ELEMENT)),
    buffer: new Uint8Array(new SharedArrayBuffer(BUFFER_BYTES)),
  };
}
