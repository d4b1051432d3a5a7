import { ExtentAllocator } from './extent-allocator.js';
import { roundUp, type Extent } from './extent.js';

/**
 * Takes from the smallest free extent that fits, and the lowest among equals, in O(log n). An aligned request pays that
 * again for each extent that is long enough but badly placed.
 */
export class BestFitAllocator extends ExtentAllocator {
  protected choose(length: number, alignment: number): Extent | undefined {
    for (const candidate of this.freeSet.atLeast(length)) {
      const start = roundUp(candidate.start, alignment);
      if (start + length <= candidate.start + candidate.length) return { start, length };
    }
    return undefined;
  }
}
