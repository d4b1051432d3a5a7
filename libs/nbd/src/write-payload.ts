import { PAGE_SIZE } from '#system';
import type { Block, BlockPool } from './block-pool.js';
import type { Request } from './request.js';

const ATOMIC_BYTES = 512 * PAGE_SIZE;
const SLICE_BYTES = 64 * PAGE_SIZE;

/** Whether the write goes to the device in one call. */
export function isAtomic({ offset, length }: Request): boolean {
  return (offset % PAGE_SIZE) + length <= ATOMIC_BYTES;
}

/**
 * Gathers a payload that comes in pieces, already cut into the slices that the device will get. Blocks are taken as
 * the bytes arrive, so a client that stalls costs only what it has sent.
 */
export class WritePayload {
  readonly sinceMs = performance.now();
  private readonly slices: { block: Block; data: Uint8Array }[] = [];
  private receivedBytes = 0;
  private sliceFreeBytes = 0;

  constructor(
    private readonly request: Request,
    private readonly pool: BlockPool,
  ) {}

  get isComplete(): boolean {
    return this.receivedBytes === this.request.length;
  }

  /** The earliest slice that has not been released. */
  get firstSlice(): Uint8Array {
    return this.slices[0].data;
  }

  /** Takes bytes up to the end of a slice, and returns where it stopped. */
  fill(bytes: Uint8Array, start: number, end: number): number {
    if (this.sliceFreeBytes === 0) this.addSlice();
    const { data } = this.slices[this.slices.length - 1];
    const count = Math.min(end - start, this.sliceFreeBytes);
    data.set(new Uint8Array(bytes.buffer, bytes.byteOffset + start, count), data.length - this.sliceFreeBytes);
    this.sliceFreeBytes -= count;
    this.receivedBytes += count;
    return start + count;
  }

  releaseFirstSlice(): void {
    const slice = this.slices.shift();
    if (slice) this.pool.release(slice.block);
  }

  release(): void {
    while (this.slices.length > 0) this.releaseFirstSlice();
  }

  private addSlice(): void {
    const { request, receivedBytes } = this;
    const mostBytes = isAtomic(request) ? ATOMIC_BYTES : SLICE_BYTES - ((request.offset + receivedBytes) % PAGE_SIZE);
    this.sliceFreeBytes = Math.min(mostBytes, request.length - receivedBytes);
    const block = this.pool.take(this.sliceFreeBytes);
    this.slices.push({ block, data: new Uint8Array(block.buffer, 0, this.sliceFreeBytes) });
  }
}
