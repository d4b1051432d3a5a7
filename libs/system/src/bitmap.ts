// level 0   one bit per index
// level n   one bit per word of level n - 1, set while that word is all ones
//
// Words past the end of a level count as zero, so the bitmap grows with its highest set bit.
import { grown } from './typed-arrays.js';

const LEVEL_COUNT = 7;

/** A growing set of small whole numbers that finds its lowest gap in constant time. */
export class Bitmap {
  private readonly levels = Array.from({ length: LEVEL_COUNT }, () => new Int32Array(1));

  get sizeBytes(): number {
    return this.levels.reduce((sum, level) => sum + level.byteLength, 0);
  }

  has(index: number): boolean {
    const bits = this.levels[0];
    return index >>> 5 < bits.length && (bits[index >>> 5] & (1 << index)) !== 0;
  }

  add(index: number): void {
    for (let depth = 0; depth < LEVEL_COUNT; depth++, index >>>= 5) {
      const word = index >>> 5;
      if (word >= this.levels[depth].length) this.levels[depth] = grown(this.levels[depth], word + 1);
      if ((this.levels[depth][word] |= 1 << index) !== -1) return;
    }
  }

  /** Removes an index that is in the set. */
  delete(index: number): void {
    for (let depth = 0; depth < LEVEL_COUNT; depth++, index >>>= 5) {
      const level = this.levels[depth];
      const before = level[index >>> 5];
      level[index >>> 5] = before & ~(1 << index);
      if (before !== -1) return;
    }
  }

  /** The lowest index that is not in the set. */
  firstGap(): number {
    let index = 0;
    for (let depth = LEVEL_COUNT - 1; depth >= 0; depth--) {
      const level = this.levels[depth];
      const gaps = index < level.length ? ~level[index] : 1;
      index = index * 32 + 31 - Math.clz32(gaps & -gaps);
    }
    return index;
  }
}
