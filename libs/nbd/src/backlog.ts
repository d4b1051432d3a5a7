import type { Block, BlockPool } from './block-pool.js';

/** Takes bytes from `start` on, and returns how far it got. It stops short of `end` when it has to wait. */
export type Consume = (bytes: Uint8Array, start: number, end: number) => number;

/** Input that has arrived but must wait. The socket is paused meanwhile, so this is about one read's worth. */
export class Backlog {
  private readonly chunks: { block: Block; start: number; end: number }[] = [];

  constructor(private readonly pool: BlockPool) {}

  get isEmpty(): boolean {
    return this.chunks.length === 0;
  }

  keep(bytes: Uint8Array, start: number, end: number): void {
    const block = this.pool.take(end - start);
    block.bytes.set(bytes.subarray(start, end));
    this.chunks.push({ block, start: 0, end: end - start });
  }

  feed(consume: Consume): void {
    while (!this.isEmpty) {
      const chunk = this.chunks[0];
      chunk.start = consume(chunk.block.bytes, chunk.start, chunk.end);
      if (chunk.start < chunk.end) return;
      this.chunks.shift();
      this.pool.release(chunk.block);
    }
  }

  clear(): void {
    for (const { block } of this.chunks.splice(0)) this.pool.release(block);
  }
}
