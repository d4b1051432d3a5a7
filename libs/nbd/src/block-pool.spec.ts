import { describe, expect, it } from '@jest/globals';
import { BlockPool } from './block-pool.js';

describe('BlockPool', () => {
  it('reuses a block for steady work', () => {
    const pool = new BlockPool();
    const block = pool.take(4096);
    pool.release(block);
    expect(pool.take(100) === block).toBe(true);
  });

  it.each([4096, 128 * 1024, 2 * 2 ** 20])(
    'gives a burst of %d-byte blocks back at once, time after time',
    (sizeBytes) => {
      const pool = new BlockPool();
      for (let burst = 0; burst < 2; burst++) {
        const blocks = Array.from({ length: (32 * 2 ** 20) / sizeBytes }, () => pool.take(sizeBytes));
        expect(new Set(blocks.map(({ buffer }) => buffer)).size).toBe(blocks.length);
        expect(blocks.every(({ bytes }) => bytes.length >= sizeBytes)).toBe(true);
        for (const block of blocks) pool.release(block);
        expect(blocks.reduce((sum, { buffer }) => sum + buffer.byteLength, 0)).toBeLessThan(2.5 * 2 ** 20);
      }
    },
  );
});
