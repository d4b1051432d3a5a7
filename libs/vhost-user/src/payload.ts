import type { RegionLayout } from './guest-memory.js';
import { ProtocolViolation } from './protocol.js';

/** Reads a message's fields one after the other. Bytes that are left over are ignored. */
export class Payload {
  private position = 0;

  constructor(private readonly bytes: Buffer) {}

  take(count: number): Buffer {
    if (this.position + count > this.bytes.length) throw new ProtocolViolation('a message is too short');
    return this.bytes.subarray(this.position, (this.position += count));
  }

  uint16(): number {
    return this.take(2).readUInt16LE();
  }

  uint32(): number {
    return this.take(4).readUInt32LE();
  }

  bits(): bigint {
    return this.take(8).readBigUInt64LE();
  }

  /** Inexact above 2^53, where no memory is accepted. */
  uint64(): number {
    return Number(this.bits());
  }

  region(): RegionLayout {
    return {
      guestAddress: this.uint64(),
      sizeBytes: this.uint64(),
      frontEndAddress: this.uint64(),
      fileOffset: this.uint64(),
    };
  }
}

export function uint64Bytes(value: number | bigint): Buffer {
  return Buffer.from(new BigUint64Array([BigInt(value)]).buffer);
}
