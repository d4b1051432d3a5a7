import { PAGE_SIZE } from '#zpool';

export const HEADER_BYTES = 8;
const SMALLEST_BYTES = 32;
const STEP_BYTES = 16;
const CLASS_COUNT = (PAGE_SIZE - SMALLEST_BYTES) / STEP_BYTES + 1;

/** Fullness groups: 0 is empty, 1 to 10 are the tenths, and this one is full. */
export const FULL = 11;

/** The objects of one size in one pool. */
export class SizeClass {
  readonly objectsPerZspage: number;
  /** A huge object has a page to itself, and no header. */
  readonly isHuge: boolean;
  zspageCount = 0;
  objectsUsed = 0;
  /** By fullness group: its first zspage, and how many it has. Empty and full zspages are on no list. */
  readonly groupHeads = new Int32Array(FULL);
  readonly groupSizes = new Int32Array(FULL);

  constructor(
    readonly index: number,
    readonly size: number,
    readonly pagesPerZspage: number,
  ) {
    this.objectsPerZspage = Math.floor((pagesPerZspage * PAGE_SIZE) / size);
    this.isHuge = this.objectsPerZspage === 1;
  }

  get freeablePages(): number {
    return (this.zspageCount - Math.ceil(this.objectsUsed / this.objectsPerZspage)) * this.pagesPerZspage;
  }

  groupOf(objectsUsed: number): number {
    if (objectsUsed === 0) return 0;
    return Math.floor((10 * objectsUsed) / this.objectsPerZspage) + 1;
  }

  /** The zspage to allocate from, or 0 if all are full. */
  fullestZspage(): number {
    let group = FULL - 1;
    while (group > 0 && this.groupHeads[group] === 0) group--;
    return this.groupHeads[group];
  }

  emptiestZspage(): number {
    return this.groupHeads.find((zspage) => zspage !== 0) ?? 0;
  }

  report(): Record<string, unknown> {
    const partial = [...this.groupSizes.subarray(1)];
    return {
      index: this.index,
      size: this.size,
      pagesPerZspage: this.pagesPerZspage,
      objectsAllocated: this.zspageCount * this.objectsPerZspage,
      objectsUsed: this.objectsUsed,
      pagesUsed: this.zspageCount * this.pagesPerZspage,
      freeable: this.freeablePages,
      fullness: [...partial, partial.reduce((full, count) => full - count, this.zspageCount)],
    };
  }
}

/** The shortest chain that leaves the fewest bytes over. */
function bestChainLength(size: number, longest: number): number {
  let best = 1;
  for (let length = 2; length <= longest; length++) {
    if ((length * PAGE_SIZE) % size < (best * PAGE_SIZE) % size) best = length;
  }
  return best;
}

/** The classes by index. Neighbouring sizes whose zspages would have the same shape share the larger one's class. */
export function createSizeClasses(chainLength: number): SizeClass[] {
  const classes: SizeClass[] = [];
  for (let index = CLASS_COUNT - 1; index >= 0; index--) {
    const size = SMALLEST_BYTES + index * STEP_BYTES;
    const own = new SizeClass(index, size, bestChainLength(size, chainLength));
    const larger = classes.at(-1);
    const merges = larger?.pagesPerZspage === own.pagesPerZspage && larger.objectsPerZspage === own.objectsPerZspage;
    classes.push(merges ? larger : own);
  }
  return classes.reverse();
}

export function classIndexOf(payloadBytes: number): number {
  const index = Math.ceil((payloadBytes + HEADER_BYTES - SMALLEST_BYTES) / STEP_BYTES);
  return Math.min(Math.max(index, 0), CLASS_COUNT - 1);
}
