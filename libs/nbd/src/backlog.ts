import type { Arrival } from '#block-device';
import { type Block, SMALL_BLOCK_BYTES } from './block-pool.js';
import type { ServerContext } from './context.js';

/** Takes bytes from `start` on, and returns how far it got. It stops short of `end` when it has to wait. */
export type Consume = (bytes: Uint8Array, start: number, end: number, arrival: Arrival) => number;

/** A connection may hold this much whatever the others hold. */
const GUARANTEED_BYTES = 128 * 1024;
/** About what a chunk's objects take. */
const CHUNK_BYTES = 160;

/** The bytes of one read from the socket. Neighbours share a block. */
interface Chunk {
  readonly block: Block;
  readonly arrival: Arrival;
  start: number;
  readonly end: number;
}

/**
 * Input that has arrived but must wait. The socket is read on meanwhile, up to a limit: only so does the server learn
 * which writes came before those of other connections, and that a client has left.
 */
export class Backlog {
  private readonly chunks: Chunk[] = [];
  private heldBytes = 0;

  constructor(private readonly server: ServerContext) {}

  get isEmpty(): boolean {
    return this.chunks.length === 0;
  }

  get isFull(): boolean {
    const { limits, stats } = this.server;
    if (this.heldBytes >= limits.connectionBytesReadAhead) return true;
    return this.heldBytes >= GUARANTEED_BYTES && stats.bytesReadAhead >= limits.serverBytesReadAhead;
  }

  get firstArrival(): Arrival | undefined {
    return this.chunks[0]?.arrival;
  }

  keep(bytes: Uint8Array, start: number, end: number, arrival: Arrival): void {
    const last = this.chunks.at(-1);
    const fits = last !== undefined && last.end + end - start <= last.block.bytes.length;
    const block = fits ? last.block : this.server.pool.take(Math.max(end - start, SMALL_BLOCK_BYTES));
    const at = fits ? last.end : 0;
    block.bytes.set(bytes.subarray(start, end), at);
    this.chunks.push({ block, arrival, start: at, end: at + end - start });
    this.count(CHUNK_BYTES + (fits ? 0 : block.bytes.length));
  }

  feed(consume: Consume): void {
    while (!this.isEmpty) {
      const chunk = this.chunks[0];
      chunk.start = consume(chunk.block.bytes, chunk.start, chunk.end, chunk.arrival);
      if (chunk.start < chunk.end) return;
      this.dropFirst();
    }
  }

  clear(): void {
    while (!this.isEmpty) this.dropFirst();
  }

  private dropFirst(): void {
    const { block } = this.chunks.shift() as Chunk;
    const isShared = this.chunks[0]?.block === block;
    this.count(-CHUNK_BYTES - (isShared ? 0 : block.bytes.length));
    if (!isShared) this.server.pool.release(block);
  }

  private count(bytes: number): void {
    this.heldBytes += bytes;
    this.server.stats.bytesReadAhead += bytes;
  }
}
