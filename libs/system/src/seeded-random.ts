// Under Jest every use of a global is slow, and tests draw millions of numbers.

const { floor, imul } = Math;

/** Repeatable pseudo-random numbers (a Weyl sequence through an integer mixer), for checks that must replay. */
export class SeededRandom {
  private state: number;

  constructor(seed: number) {
    this.state = imul(seed + 1, 0x2c1b3c6d);
  }

  uint32(): number {
    let mixed = (this.state = (this.state + 0x9e3779b9) | 0);
    mixed = imul(mixed ^ (mixed >>> 16), 0x21f0aaad);
    mixed = imul(mixed ^ (mixed >>> 15), 0x735a2d97);
    return (mixed ^ (mixed >>> 15)) >>> 0;
  }

  /** A whole number from 0 up to, but not including, `bound`. */
  below(bound: number): number {
    return floor((this.uint32() / 2 ** 32) * bound);
  }

  /** A whole number from `least` to `most`, both included. */
  between(least: number, most: number): number {
    return least + this.below(most - least + 1);
  }

  chance(probability: number): boolean {
    return this.uint32() / 2 ** 32 < probability;
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.below(choices.length)];
  }

  /** Overwrites `bytes` with noise, and returns it. */
  fill<T extends Uint8Array>(bytes: T): T {
    for (let index = 0, word = 0; index < bytes.length; index++, word >>>= 8) {
      if ((index & 3) === 0) word = this.uint32();
      bytes[index] = word;
    }
    return bytes;
  }
}
