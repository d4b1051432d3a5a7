import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { BlockPool } from './block-pool.js';

describe('BlockPool', () => {
  afterEach(() => void jest.useRealTimers());

  it('reuses a block for steady work', () => {
    const pool = new BlockPool();
    const block = pool.take(4096);
    pool.release(block);
    expect(pool.take(100) === block).toBe(true);
  });

  it('keeps as much of a burst as is still needed', () => {
    jest.useFakeTimers();
    const pool = new BlockPool();
    const use = (count: number) => {
      const blocks = Array.from({ length: count }, () => pool.take(256 * 1024));
      for (const block of blocks) pool.release(block);
      return blocks;
    };
    const burst = use(100);
    for (let step = 0; step < 20; step++) {
      use(20);
      jest.advanceTimersByTime(100);
    }
    expect(burst.filter(({ buffer }) => buffer.byteLength > 0)).toHaveLength(20);
  });

  it.each([4096, 128 * 1024, 2 * 2 ** 20])(
    'gives a burst of %d-byte blocks back soon after it, time after time',
    (sizeBytes) => {
      jest.useFakeTimers();
      const pool = new BlockPool();
      for (let burst = 0; burst < 2; burst++) {
        const blocks = Array.from({ length: (32 * 2 ** 20) / sizeBytes }, () => pool.take(sizeBytes));
        expect(new Set(blocks.map(({ buffer }) => buffer)).size).toBe(blocks.length);
        expect(blocks.every(({ bytes }) => bytes.length >= sizeBytes)).toBe(true);
        for (const block of blocks) pool.release(block);
        jest.advanceTimersByTime(1000);
        expect(jest.getTimerCount()).toBe(0);
        expect(blocks.reduce((sum, { buffer }) => sum + buffer.byteLength, 0)).toBeLessThan(2.5 * 2 ** 20);
      }
    },
  );
});
