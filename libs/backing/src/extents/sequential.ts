import { PAGE_SIZE } from '#system';
import { ExtentAllocator } from './extent-allocator.js';
import { roundUp, type Extent } from './extent.js';

/**
 * Hands out ranges in rising order, and starts again from 0 when it reaches the end. A range is rounded up to whole
 * 4 KiB pages, unless the free room stops before that.
 */
export class SequentialAllocator extends ExtentAllocator {
  private cursor = 0;

  /** Where the search for the next range starts. */
  get nextPosition(): number {
    return Math.min(this.cursor, this.size);
  }

  /** How far it is from there to the end. */
  get remaining(): number {
    return this.size - this.nextPosition;
  }

  override reset(): void {
    super.reset();
    this.cursor = 0;
  }

  protected choose(length: number, alignment: number): Extent | undefined {
    if (length > this.largestFree) return undefined;
    let step = alignment;
    while (step % PAGE_SIZE !== 0) step *= 2;
    return this.firstFit(this.nextPosition, length, step) ?? this.firstFit(0, length, step);
  }

  protected override take(extent: Extent): Extent {
    this.cursor = extent.start + extent.length;
    return super.take(extent);
  }

  private firstFit(position: number, length: number, step: number): Extent | undefined {
    for (const candidate of this.freeSet.from(position)) {
      const start = roundUp(candidate.start, step);
      const room = candidate.start + candidate.length - start;
      if (room >= length) return { start, length: Math.min(room, roundUp(length, PAGE_SIZE)) };
    }
    return undefined;
  }
}
