import { PAGE_SIZE } from '#system';
import { Block } from './system-calls.js';

const MAX_SPARE_BYTES = 4 * 2 ** 20;

/** The private memory through which data passes between a guest and its device. Sizes are a page times a power of two. */
export class SpareBlocks {
  private readonly bySize: Block[][] = [];
  private spareBytes = 0;

  /** It holds whatever its last user left there. */
  take(leastBytes: number): Block {
    const order = orderOf(leastBytes);
    const block = this.bySize[order]?.pop();
    if (block) this.spareBytes -= block.bytes.length;
    return block ?? new Block(PAGE_SIZE << order);
  }

  release(block: Block): void {
    // Starting afresh keeps a burst of one size from crowding out the sizes that are in use now.
    if (this.spareBytes + block.bytes.length > MAX_SPARE_BYTES) this.bySize.length = this.spareBytes = 0;
    this.spareBytes += block.bytes.length;
    (this.bySize[orderOf(block.bytes.length)] ??= []).push(block);
  }
}

function orderOf(bytes: number): number {
  return 32 - Math.clz32(Math.ceil(bytes / PAGE_SIZE) - 1);
}
