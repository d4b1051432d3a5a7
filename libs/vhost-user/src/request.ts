// A request of virtio-blk, laid over its chain of buffers:
//
//   readable   0 u32 type | 4 unused | 8 u64 sector | 16 a write's data, or the ranges of a trim or a write of zeros
//   writable   a read's data, or the disk's id | u8 status
//   a range    0 u64 sector | 8 u32 sector count | 12 u32 flags
import { nextTicket, type Arrival } from '#block-device';
import { Chain } from './chain.js';
import { SECTOR_BYTES } from './disk-config.js';
import type { GuestMemory } from './guest-memory.js';
import { LIMITS } from './limits.js';
import { RingFault } from './protocol.js';
import type { CommandName } from './stats.js';
import { Block } from './system-calls.js';

export const HEADER_BYTES = 16;
export const Status = { ok: 0, ioError: 1, unsupported: 2 } as const;
export type Status = (typeof Status)[keyof typeof Status];

const RANGE_BYTES = 16;
const MAY_UNMAP = 1;
/** Old guests set it on any type. */
const BARRIER = 1 << 31;
const ID_BYTES = 20;
const COMMANDS = new Map<number, CommandName>([
  [0, 'read'],
  [1, 'write'],
  [4, 'flush'],
  [8, 'get_id'],
  [11, 'trim'],
  [13, 'write_zeroes'],
]);

const fields = new Block(LIMITS.rangesPerRequest * RANGE_BYTES);
const words = new Uint32Array(fields.bytes.buffer);

export interface Range {
  readonly offset: number;
  readonly length: number;
  readonly keepAllocated: boolean;
}

/** A queue decodes every request into the same object, and makes a new one when a request has to wait. */
export class Request implements Arrival {
  readonly chain: Chain;
  head = 0;
  command: CommandName = 'unknown';
  offset = 0;
  /** How many bytes are to be moved. */
  length = 0;
  /** Those that are left to clear. */
  readonly ranges: Range[] = [];
  ticket = 0;
  earliestTicket = 0;
  readonly doubtUntilMs = 0;

  /** A long request goes to the device in pieces. These bytes are behind it. */
  movedBytes = 0;
  /** The length of the piece that the device has been given, until that piece is concluded. */
  pieceBytes: number | undefined;
  /** The piece's data. */
  block: Block | undefined;
  /** Set once the outcome is known. */
  status: Status | undefined;
  /** Whether the guest's buffers have all that they will get. */
  isFinished = false;
  /** When it was taken, if its latency is being sampled; otherwise negative. */
  startMs = -1;

  constructor(memory: GuestMemory) {
    this.chain = new Chain(memory);
  }

  /** What the used ring reports. */
  get writtenBytes(): number {
    return 1 + (this.command === 'read' || this.command === 'get_id' ? this.movedBytes : 0);
  }

  /** A request that is wrong, and can still be answered, gets its `status` here. */
  decode(descriptors: Uint32Array, head: number, diskBytes: number): void {
    const { chain } = this;
    chain.load(descriptors, head);
    const inputBytes = chain.readableBytes - HEADER_BYTES;
    const outputBytes = chain.totalBytes - chain.readableBytes - 1;
    if (inputBytes < 0 || outputBytes < 0) throw new RingFault('a request has no room for its header or its status');
    chain.read(0, fields, HEADER_BYTES);
    this.head = head;
    this.command = COMMANDS.get(words[0] & ~BARRIER) ?? 'unknown';
    this.offset = offsetAt(2);
    this.ticket = this.earliestTicket = nextTicket();
    this.length = this.movedBytes = 0;
    this.isFinished = false;
    if (this.ranges.length > 0) this.ranges.length = 0;
    this.status = this.decodeBody(inputBytes, outputBytes, diskBytes);
  }

  private decodeBody(inputBytes: number, outputBytes: number, diskBytes: number): Status | undefined {
    switch (this.command) {
      case 'read':
        return inputBytes > 0 ? Status.ioError : this.decodeTransfer(outputBytes, diskBytes);
      case 'write':
        return outputBytes > 0 ? Status.ioError : this.decodeTransfer(inputBytes, diskBytes);
      case 'trim':
      case 'write_zeroes':
        return this.decodeRanges(inputBytes, diskBytes);
      case 'get_id':
        this.length = Math.min(outputBytes, ID_BYTES);
        return this.length === 0 ? Status.ioError : undefined;
      case 'flush':
        return undefined;
      case 'unknown':
        return Status.unsupported;
    }
  }

  private decodeTransfer(length: number, diskBytes: number): Status | undefined {
    if (length % SECTOR_BYTES !== 0 || length > LIMITS.transferBytes || this.offset + length > diskBytes)
      return Status.ioError;
    this.length = length;
    return length === 0 ? Status.ok : undefined;
  }

  /** All are checked before any takes effect. */
  private decodeRanges(listBytes: number, diskBytes: number): Status | undefined {
    if (listBytes === 0 || listBytes % RANGE_BYTES !== 0 || listBytes > fields.bytes.length) return Status.ioError;
    this.chain.read(HEADER_BYTES, fields, listBytes);
    const isTrim = this.command === 'trim';
    for (let at = 0; at < listBytes / 4; at += RANGE_BYTES / 4) {
      const [offset, length, flags] = [offsetAt(at), words[at + 2] * SECTOR_BYTES, words[at + 3]];
      if (flags > (isTrim ? 0 : MAY_UNMAP)) return Status.unsupported;
      if (offset + length > diskBytes) return Status.ioError;
      if (length > 0) this.ranges.push({ offset, length, keepAllocated: !isTrim && flags !== MAY_UNMAP });
    }
    return this.ranges.length === 0 ? Status.ok : undefined;
  }
}

/** Inexact above 2^53, where no disk reaches. */
function offsetAt(wordIndex: number): number {
  return (words[wordIndex] + words[wordIndex + 1] * 2 ** 32) * SECTOR_BYTES;
}
