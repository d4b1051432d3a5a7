import { BUFFER_BYTES, MAX_READS, type SharedMemory } from './protocol.js';

export interface Read {
  /** No longer than a thread's buffer. */
  readonly target: Uint8Array;
  readonly position: number;
  resolve(byteCount: number): void;
  reject(error: unknown): void;
}

/** Reads of one file that go to a thread together. More may join for as long as it waits for one. */
export class ReadBatch {
  readonly reads: Read[] = [];

  private byteCount = 0;

  constructor(first: Read) {
    this.join(first);
  }

  /** Adds the read if there is room, and tells whether there was. */
  join(read: Read): boolean {
    const { length } = read.target;
    if (this.reads.length === MAX_READS || this.byteCount + length > BUFFER_BYTES) return false;
    this.reads.push(read);
    this.byteCount += length;
    return true;
  }

  prepare(descriptor: number, { reads }: SharedMemory): void {
    reads[0] = descriptor;
    reads[1] = this.reads.length;
    this.reads.forEach(({ target, position }, index) => {
      reads[2 * index + 2] = target.length;
      reads[2 * index + 3] = position;
    });
  }

  finish({ reads, buffer }: SharedMemory): void {
    let offset = 0;
    this.reads.forEach(({ target, resolve }, index) => {
      const byteCount = reads[2 * index + 2];
      target.set(buffer.subarray(offset, offset + byteCount));
      offset += target.length;
      resolve(byteCount);
    });
  }
}
