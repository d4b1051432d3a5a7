import type { GuestMemory } from './guest-memory.js';
import { LIMITS } from './limits.js';
import { RingFault } from './protocol.js';
import { Block } from './system-calls.js';

const Flag = { next: 1, writable: 2, indirect: 4 } as const;
const DESCRIPTOR_BYTES = 16;

/** An indirect table is walked in this copy. */
const tableCopy = new Block(LIMITS.descriptorsPerRequest * DESCRIPTOR_BYTES);
const tableWords = new Uint32Array(tableCopy.bytes.buffer);

/**
 * The buffers of one request, as one run of bytes: first those that we may read, then those that we may write. Where
 * the descriptors split it means nothing. Each is read once, so the guest cannot change one after it has been checked.
 */
export class Chain {
  readableBytes = 0;
  totalBytes = 0;
  /** A guest address and a length for each buffer. What lies beyond `totalBytes` is left over from earlier requests. */
  private readonly buffers: number[] = [];

  constructor(private readonly memory: GuestMemory) {}

  /** Follows the descriptors from `head`, in the ring's table of four words for each. */
  load(ringTable: Uint32Array, head: number): void {
    let table = ringTable;
    let tableSize = ringTable.length / 4;
    let filled = 0;
    this.readableBytes = this.totalBytes = 0;
    for (let index = head, count = 0; ; count++) {
      if (index >= tableSize) throw new RingFault('a descriptor lies outside its table');
      if (count > LIMITS.descriptorsPerRequest) throw new RingFault('a chain of descriptors loops, or is too long');
      // Above 2^53 this is inexact, and outside every region all the same.
      const address = table[4 * index] + table[4 * index + 1] * 2 ** 32;
      const length = table[4 * index + 2];
      const flagsAndNext = table[4 * index + 3];
      if (flagsAndNext & Flag.indirect) {
        if (table !== ringTable || flagsAndNext & Flag.next) throw new RingFault('an indirect table is not the last');
        tableSize = this.copyTable(address, length);
        table = tableWords;
        index = 0;
        continue;
      }
      this.memory.check(address, length);
      if (!(flagsAndNext & Flag.writable)) {
        if (this.totalBytes > this.readableBytes) throw new RingFault('a readable buffer follows a writable one');
        this.readableBytes += length;
      }
      this.totalBytes += length;
      this.buffers[filled++] = address;
      this.buffers[filled++] = length;
      if (!(flagsAndNext & Flag.next)) return;
      index = flagsAndNext >>> 16;
    }
  }

  /** Copies `length` of the readable bytes, from `position` on, to the start of the block. */
  read(position: number, target: Block, length: number): void {
    if (position + length > this.readableBytes || length > target.bytes.length) throw new RangeError('A stray read');
    this.copy('fromGuest', position, target.address, length);
  }

  /** The reverse. `position` counts from the first writable byte. */
  write(position: number, source: Block, length: number): void {
    position += this.readableBytes;
    if (position + length > this.totalBytes || length > source.bytes.length) throw new RangeError('A stray write');
    this.copy('toGuest', position, source.address, length);
  }

  private copy(direction: 'fromGuest' | 'toGuest', position: number, ownAddress: number, length: number): void {
    const { buffers } = this;
    for (let at = 0; length > 0; at += 2) {
      const count = Math.min(length, buffers[at + 1] - position);
      if (count > 0) {
        this.memory.copy(direction, buffers[at] + position, ownAddress, count);
        ownAddress += count;
        length -= count;
      }
      position = Math.max(0, position - buffers[at + 1]);
    }
  }

  /** Returns how many descriptors the table has. */
  private copyTable(address: number, length: number): number {
    if (length % DESCRIPTOR_BYTES !== 0 || length > tableCopy.bytes.length)
      throw new RingFault('an indirect table has a bad length');
    this.memory.copy('fromGuest', address, tableCopy.address, length);
    return length / DESCRIPTOR_BYTES;
  }
}
