import { ExtentSet } from './extent-set.js';
import { MAX_KEY } from './extent-tree.js';
import type { Extent } from './extent.js';

export interface AllocationFailure {
  /** `fragmented`: enough is free, but not in one piece that suits. */
  readonly failure: 'full' | 'fragmented';
  readonly totalFree: number;
  readonly largestFree: number;
}

export type Allocation = Extent | AllocationFailure;

/** Hands out parts of the range from 0 to `size`, such as a file's bytes. A subclass only chooses the place. */
export abstract class ExtentAllocator {
  protected freeSet = new ExtentSet();
  private end = 0;

  constructor(size: number) {
    this.grow(size);
  }

  get size(): number {
    return this.end;
  }

  get totalFree(): number {
    return this.freeSet.total;
  }

  get largestFree(): number {
    return this.freeSet.longest?.length ?? 0;
  }

  get metadataBytes(): number {
    return this.freeSet.metadataBytes;
  }

  /** Takes at least `length`, starting at a multiple of `alignment`. What is skipped to get there stays free. */
  allocate(length: number, alignment = 1): Allocation {
    checkAmount('length', length, 1);
    checkAmount('alignment', alignment, 1);
    const extent = this.choose(length, alignment);
    if (extent) return this.take(extent);
    const { totalFree, largestFree } = this;
    return { failure: totalFree < length ? 'full' : 'fragmented', totalFree, largestFree };
  }

  /** For callers that can split their data: takes the largest free extent if none holds `length`. */
  allocateUpTo(length: number): Allocation {
    const allocation = this.allocate(length);
    if (!('failure' in allocation) || allocation.largestFree === 0) return allocation;
    return this.allocate(Math.min(length, allocation.largestFree));
  }

  /** Takes the given range if all of it is free, and tells whether it did. */
  reserve(start: number, length: number): boolean {
    this.checkRange(start, length);
    if (!this.freeSet.containsAll(start, length)) return false;
    this.freeSet.delete(start, length);
    return true;
  }

  /** Gives back any range that is wholly in use, however it was taken. */
  free(start: number, length: number): void {
    this.checkRange(start, length);
    if (this.freeSet.containsAny(start, length)) {
      throw new Error(`Double free: part of ${start}..${start + length} is free already`);
    }
    this.freeSet.add(start, length);
  }

  grow(size: number): void {
    checkAmount('size', size, this.end);
    if (size > this.end) this.freeSet.add(this.end, size - this.end);
    this.end = size;
  }

  /** Cuts off the end of the range, which must be free. */
  shrink(size: number): void {
    if (size !== this.end && !this.reserve(size, this.end - size)) {
      throw new Error(`Cannot shrink to ${size}: part of ${size}..${this.end} is in use`);
    }
    this.end = size;
  }

  /** Frees everything. */
  reset(): void {
    this.freeSet = new ExtentSet();
    if (this.end > 0) this.freeSet.add(0, this.end);
  }

  freeExtents(): Iterable<Extent> {
    return this.freeSet.from(0);
  }

  /** Neighbouring allocations are listed as one. */
  *usedExtents(): Iterable<Extent> {
    let position = 0;
    for (const { start, length } of this.freeExtents()) {
      if (start > position) yield { start: position, length: start - position };
      position = start + length;
    }
    if (position < this.end) yield { start: position, length: this.end - position };
  }

  /** Picks free room for a request, without taking it. */
  protected abstract choose(length: number, alignment: number): Extent | undefined;

  protected take(extent: Extent): Extent {
    this.freeSet.delete(extent.start, extent.length);
    return extent;
  }

  private checkRange(start: number, length: number): void {
    checkAmount('start', start, 0);
    checkAmount('length', length, 1);
    if (start + length > this.end) throw new RangeError(`${start}..${start + length} lies outside 0..${this.end}`);
  }
}

function checkAmount(name: string, value: number, least: number): void {
  if (!Number.isInteger(value) || value < least || value > MAX_KEY) {
    throw new RangeError(`The ${name} must be a whole number from ${least} to ${MAX_KEY}, not ${value}`);
  }
}
