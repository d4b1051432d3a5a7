/// <reference lib="es2024.arraybuffer" />

/** Room for a reply's header on top of a round number of pages. */
const HEADROOM_BYTES = 256;

/** A buffer on loan. It still holds whatever its last user left in it. */
export interface Block {
  readonly buffer: ArrayBuffer;
  readonly bytes: Uint8Array;
  readonly shelf: Shelf;
}

/** How long the buffers of a burst are kept after it. Emptying and filling them costs page faults and collections. */
const LINGER_MS = 500;

/**
 * The blocks of one size. A few plain buffers serve steady work and are kept for good. Bursts get resizable buffers,
 * which are slower to use but can give their memory back without waiting for the garbage collector.
 */
class Shelf {
  private readonly plain: Block[] = [];
  private readonly lingering: ArrayBuffer[] = [];
  private readonly emptied: ArrayBuffer[] = [];
  /** How many lingering buffers nobody has taken since the last sweep. They are at the front of the list. */
  private unneededCount = 0;
  private sweepTimer: NodeJS.Timeout | undefined;

  constructor(
    readonly capacityBytes: number,
    private plainAllowance: number,
    private readonly maxLingering: number,
  ) {}

  take(sizeBytes: number): Block {
    const block = this.plain.pop();
    if (block) return block;
    if (this.plainAllowance > 0) {
      this.plainAllowance--;
      const buffer = new ArrayBuffer(this.capacityBytes);
      return { buffer, bytes: new Uint8Array(buffer), shelf: this };
    }
    const buffer =
      this.lingering.pop() ?? this.emptied.pop() ?? new ArrayBuffer(0, { maxByteLength: this.capacityBytes });
    this.unneededCount = Math.min(this.unneededCount, this.lingering.length);
    if (buffer.byteLength < sizeBytes) buffer.resize(sizeBytes);
    return { buffer, bytes: new Uint8Array(buffer, 0, sizeBytes), shelf: this };
  }

  release(block: Block): void {
    if (!block.buffer.resizable) return void this.plain.push(block);
    if (this.lingering.length >= this.maxLingering) return this.empty(block.buffer);
    this.lingering.push(block.buffer);
    this.sweepTimer ??= setInterval(() => this.sweep(), LINGER_MS).unref();
  }

  private sweep(): void {
    for (const buffer of this.lingering.splice(0, this.unneededCount)) this.empty(buffer);
    this.unneededCount = this.lingering.length;
    if (this.unneededCount > 0) return;
    clearInterval(this.sweepTimer);
    this.sweepTimer = undefined;
  }

  private empty(buffer: ArrayBuffer): void {
    buffer.resize(0);
    this.emptied.push(buffer);
  }
}

export const SMALL_BLOCK_BYTES = 32 * 1024 + HEADROOM_BYTES;

/** Lends the buffers for payloads and replies, so that moving data makes no garbage. */
export class BlockPool {
  private readonly small = new Shelf(SMALL_BLOCK_BYTES, 48, 48);
  /** 128 of these may linger, which is enough for a request of 32 MiB. */
  private readonly medium = new Shelf(256 * 1024 + HEADROOM_BYTES, 8, 128);
  private readonly large = new Shelf(2 * 2 ** 20, 1, 8);

  /** A block of at least `sizeBytes`, which is at most 2 MiB. */
  take(sizeBytes: number): Block {
    if (sizeBytes <= this.small.capacityBytes) return this.small.take(sizeBytes);
    return (sizeBytes <= this.medium.capacityBytes ? this.medium : this.large).take(sizeBytes);
  }

  release(block: Block): void {
    block.shelf.release(block);
  }
}
