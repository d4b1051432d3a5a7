// A virtqueue of N entries, in three parts of the guest's memory. N is a power of two.
//
//   descriptors   N × (u64 address | u32 length | u16 flags | u16 next)                     the guest writes
//   available     u16 flags | u16 index | u16 heads[N] | u16 interrupt after this index     the guest writes
//   used          u16 flags | u16 index | N × (u32 head | u32 bytes written) | u16 kick after this index
//
// Indexes count up modulo 65,536. Before it sleeps, each side asks to be woken and then looks once more. That works
// only if the store is seen before the load, so these words go through `Atomics`.
import type { GuestMemory } from './guest-memory.js';
import { RingFault } from './protocol.js';

const [FLAGS, INDEX, ENTRIES] = [0, 1, 2];
/** In either ring's flags: the side that writes them wants no notification. */
const QUIET = 1;

/** In the front end's address space. */
export interface RingAddresses {
  readonly descriptors: number;
  readonly available: number;
  readonly used: number;
}

/** A view of the ring, valid until the table of the guest's memory changes. It keeps no position. */
export class SplitRing {
  readonly descriptors: Uint32Array;
  private readonly available: Uint16Array;
  private readonly used: Uint16Array;
  private readonly usedEntries: Uint32Array;

  constructor(
    memory: GuestMemory,
    addresses: RingAddresses,
    readonly size: number,
    private readonly hasEventIndexes: boolean,
  ) {
    const eventBytes = hasEventIndexes ? 2 : 0;
    this.descriptors = new Uint32Array(memory.ringAt(addresses.descriptors, 16 * size, 16));
    this.available = new Uint16Array(memory.ringAt(addresses.available, 4 + 2 * size + eventBytes, 2));
    this.used = new Uint16Array(memory.ringAt(addresses.used, 4 + 8 * size + eventBytes, 4));
    this.usedEntries = new Uint32Array(this.used.buffer, 4, 2 * size);
  }

  get usedIndex(): number {
    return Atomics.load(this.used, INDEX);
  }

  /** How many requests the guest has made from `index` on. */
  countFrom(index: number): number {
    const count = (Atomics.load(this.available, INDEX) - index) & 0xffff;
    if (count > this.size) throw new RingFault('the ring announces more requests than it has entries');
    return count;
  }

  headAt(index: number): number {
    return this.available[ENTRIES + (index & (this.size - 1))];
  }

  /** Makes the answer the ring's entry `index`, and shows it to the guest. */
  publish(index: number, head: number, writtenBytes: number): void {
    const at = 2 * (index & (this.size - 1));
    this.usedEntries[at] = head;
    this.usedEntries[at + 1] = writtenBytes;
    Atomics.store(this.used, INDEX, index + 1);
  }

  /** Whether the guest wants an interrupt for any of the last `count` answers, which end before `usedIndex`. */
  wantsInterrupt(usedIndex: number, count: number): boolean {
    if (!this.hasEventIndexes) return !(Atomics.load(this.available, FLAGS) & QUIET);
    return ((usedIndex - Atomics.load(this.available, ENTRIES + this.size) - 1) & 0xffff) < count;
  }

  /** Spares the guest its kicks. With event indexes they stop by themselves, after the one that was asked for. */
  declineKicks(): void {
    if (!this.hasEventIndexes) Atomics.store(this.used, FLAGS, QUIET);
  }

  /** Asks for a kick when the guest makes request `index`. It may just have done so: look again afterwards. */
  askForKick(index: number): void {
    Atomics.store(this.used, FLAGS, 0);
    if (this.hasEventIndexes) Atomics.store(this.used, ENTRIES + 4 * this.size, index);
  }
}
