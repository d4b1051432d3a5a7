/// <reference lib="es2024.arraybuffer" />

/** Room for a reply's header on top of a round number of pages. */
const HEADROOM_BYTES = 256;

/** A buffer on loan. It still holds whatever its last user left in it. */
export interface Block {
  readonly buffer: ArrayBuffer;
  readonly bytes: Uint8Array;
  readonly shelf: Shelf;
}

/**
 * The blocks of one size. A few plain buffers serve steady work and are kept for good. Bursts get resizable buffers,
 * which are slower to use but give their memory back at once, without waiting for the garbage collector.
 */
class Shelf {
  private readonly plain: Block[] = [];
  private readonly emptied: ArrayBuffer[] = [];
  /** Keeps steady work quick while stalled clients sit on all the plain blocks. */
  private spare: ArrayBuffer | undefined;

  constructor(
    readonly capacityBytes: number,
    private plainAllowance: number,
  ) {}

  take(sizeBytes: number): Block {
    const block = this.plain.pop();
    if (block) return block;
    if (this.plainAllowance > 0) {
      this.plainAllowance--;
      const buffer = new ArrayBuffer(this.capacityBytes);
      return { buffer, bytes: new Uint8Array(buffer), shelf: this };
    }
    const buffer = this.spare ?? this.emptied.pop() ?? new ArrayBuffer(0, { maxByteLength: this.capacityBytes });
    this.spare = undefined;
    if (buffer.byteLength < sizeBytes) buffer.resize(sizeBytes);
    return { buffer, bytes: new Uint8Array(buffer, 0, sizeBytes), shelf: this };
  }

  release(block: Block): void {
    if (!block.buffer.resizable) {
      this.plain.push(block);
    } else if (!this.spare && this.plain.length === 0) {
      this.spare = block.buffer;
    } else {
      block.buffer.resize(0);
      this.emptied.push(block.buffer);
    }
  }
}

export const SMALL_BLOCK_BYTES = 32 * 1024 + HEADROOM_BYTES;

/** Lends the buffers for payloads and replies, so that moving data makes no garbage. */
export class BlockPool {
  private readonly small = new Shelf(SMALL_BLOCK_BYTES, 48);
  private readonly medium = new Shelf(256 * 1024 + HEADROOM_BYTES, 8);
  private readonly large = new Shelf(2 * 2 ** 20, 1);

  /** A block of at least `sizeBytes`, which is at most 2 MiB. */
  take(sizeBytes: number): Block {
    if (sizeBytes <= this.small.capacityBytes) return this.small.take(sizeBytes);
    return (sizeBytes <= this.medium.capacityBytes ? this.medium : this.large).take(sizeBytes);
  }

  release(block: Block): void {
    block.shelf.release(block);
  }
}
