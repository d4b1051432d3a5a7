import type { Scheduler } from '#block-device';
import { type Block, type BlockPool, SMALL_BLOCK_BYTES } from './block-pool.js';
import type { Link } from './link.js';
import type { Account } from './memory-budget.js';

/** Longer batches save system calls, but leave a client with a deep queue idle. */
const FRAMES_PER_BATCH = 8;
const BYTES_PER_TURN = 256 * 1024;
const CONGESTED_BYTES = 512 * 1024;

/** The part of a block that is to be sent. */
export interface Parcel {
  readonly block: Block;
  readonly start: number;
  readonly end: number;
}

/**
 * What a connection has to send. Frames are built in place in the batch block. What the socket does not take at once
 * waits in a queue, charged to the connection. Only committed bytes ever leave: the rest of a block is stale.
 */
export class Outbox {
  /** How much of the batch block is committed, and so where the next frame starts. */
  position = 0;
  /** Since when the socket has taken nothing of what it was given. */
  stalledSinceMs = Infinity;
  private batch: Block | undefined;
  private batchFrames = 0;
  private readonly queue: Parcel[] = [];
  private unsentBytes = 0;
  private streamWrites = 0;

  constructor(
    private readonly link: Link,
    private readonly pool: BlockPool,
    private readonly account: Account,
    private readonly scheduler: Scheduler,
  ) {}

  get isEmpty(): boolean {
    return this.position === 0 && this.unsentBytes === 0;
  }

  /** The client reads more slowly than it asks. */
  get isCongested(): boolean {
    return this.unsentBytes >= CONGESTED_BYTES;
  }

  /** The batch block, with room for a frame at `position`. */
  reserve(frameBytes: number): Block {
    if (this.batch && this.position + frameBytes <= this.batch.bytes.length) return this.batch;
    this.flush();
    return (this.batch = this.pool.take(Math.max(frameBytes, SMALL_BLOCK_BYTES)));
  }

  commit(frameBytes: number): void {
    this.position += frameBytes;
    if (++this.batchFrames >= FRAMES_PER_BATCH || this.position > SMALL_BLOCK_BYTES) this.flush();
  }

  append(frames: Uint8Array): void {
    this.reserve(frames.length).bytes.set(frames, this.position);
    this.commit(frames.length);
  }

  /** Gives the reserved `block` to a caller who is still filling its frame. Finished frames move to a new batch. */
  surrender(block: Block): void {
    const committedBytes = this.position;
    this.batch = undefined;
    this.position = 0;
    if (committedBytes > 0) this.append(new Uint8Array(block.buffer, 0, committedBytes));
  }

  /** Sends the batch. An idle connection holds no block. */
  flush(): void {
    const { batch: block, position: end } = this;
    if (!block) return;
    this.batch = undefined;
    this.position = this.batchFrames = 0;
    const start = end > 0 && this.unsentBytes === 0 ? this.link.writeNow(block.bytes, 0, end) : 0;
    if (start === end) this.pool.release(block);
    else this.send([{ block, start, end }]);
  }

  /** Sends the parcels with nothing between them, and releases their blocks. */
  send(parcels: readonly Parcel[]): void {
    const wasIdle = this.unsentBytes === 0;
    for (const parcel of parcels) {
      this.queue.push(parcel);
      this.unsentBytes += parcel.block.bytes.length;
      this.account.charge(parcel.block.bytes.length);
    }
    if (wasIdle) this.drain();
  }

  private readonly drain = (): void => {
    if (this.streamWrites > 0) return;
    for (let bytes = 0; bytes < BYTES_PER_TURN;) {
      const parcel = this.queue.shift();
      if (!parcel) return;
      bytes += parcel.end - parcel.start;
      this.transmit(parcel);
    }
    if (this.queue.length > 0) this.scheduler.defer(this.drain);
  };

  private transmit({ block, start, end }: Parcel): void {
    if (this.streamWrites === 0) start += this.link.writeNow(block.bytes, start, end);
    if (start === end || this.link.isClosed) return this.retire(block);
    if (this.streamWrites++ === 0) this.stalledSinceMs = performance.now();
    this.link.writeLater(new Uint8Array(block.buffer, start, end - start), () => {
      this.retire(block);
      if (--this.streamWrites > 0) return;
      this.stalledSinceMs = Infinity;
      this.scheduler.defer(this.drain);
    });
  }

  private retire(block: Block): void {
    const heldBytes = block.bytes.length;
    this.pool.release(block);
    this.unsentBytes -= heldBytes;
    this.account.refund(heldBytes);
  }
}
