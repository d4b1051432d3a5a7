import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { BestFitAllocator } from './best-fit.js';
import type { Allocation, ExtentAllocator } from './extent-allocator.js';
import { ExtentSet } from './extent-set.js';
import { roundUp, splitAtPageEdge, type Extent } from './extent.js';
import { SequentialAllocator } from './sequential.js';

/** The runs of `value` in a plain bitmap whose cells stand for `unit` each. */
function runsOf(bitmap: Uint8Array, value: number, unit = 1): Extent[] {
  const runs: Extent[] = [];
  for (let start = bitmap.indexOf(value); start >= 0;) {
    const stop = bitmap.indexOf(1 - value, start);
    const end = stop < 0 ? bitmap.length : stop;
    runs.push({ start: start * unit, length: (end - start) * unit });
    start = bitmap.indexOf(value, end);
  }
  return runs;
}

function assertSame(actual: unknown, expected: unknown): void {
  if (JSON.stringify(actual) !== JSON.stringify(expected)) expect(actual).toEqual(expected);
}

function fitIn(run: Extent, from: number, length: number, alignment: number): Extent[] {
  const start = roundUp(Math.max(run.start, from), alignment);
  return start + length <= run.start + run.length ? [{ start, length }] : [];
}

const strategies = [
  {
    name: 'best-fit',
    Allocator: BestFitAllocator,
    units: [1, 2 ** 31 + 1],
    choose: (free: Extent[], length: number, alignment: number) =>
      free.toSorted((a, b) => a.length - b.length).flatMap((run) => fitIn(run, 0, length, alignment))[0],
  },
  {
    name: 'sequential',
    Allocator: SequentialAllocator,
    units: [4096, 2 ** 32],
    choose: (free: Extent[], length: number, alignment: number, cursor: number) =>
      [cursor, 0].flatMap((from) => free.flatMap((run) => fitIn(run, from, length, alignment)))[0],
  },
];

describe.each(strategies)('$name', ({ Allocator, units, choose }) => {
  it.each(units)('agrees with a plain bitmap, in units of %d', (unit) => {
    const random = new SeededRandom(unit);
    let used = new Uint8Array(600);
    let cursor = 0;
    const allocator: ExtentAllocator = new Allocator(used.length * unit);
    const outcomes = new Set<string>();

    const check = (allocation: Allocation, length: number, alignment: number) => {
      const free = runsOf(used, 0, unit);
      const expected = choose(free, length, alignment, cursor);
      const totalFree = free.reduce((sum, run) => sum + run.length, 0);
      const largestFree = Math.max(0, ...free.map((run) => run.length));
      const failure = totalFree < length ? 'full' : 'fragmented';
      assertSame(allocation, expected ?? { failure, totalFree, largestFree });
      outcomes.add(expected ? 'allocated' : failure);
      if (!expected) return;
      cursor = expected.start + expected.length;
      used.fill(1, expected.start / unit, cursor / unit);
    };

    for (let step = 0; step < 3000; step++) {
      const start = random.below(used.length);
      const count = random.between(1, Math.min(12, used.length - start));
      const cells = used.subarray(start, start + count);
      const action = random.below(100);
      if (action < 20) {
        const alignment = random.pick([1, 1, 2, 3, 8]) * unit;
        check(allocator.allocate(count * unit, alignment), count * unit, alignment);
      } else if (action < 24) {
        const length = Math.min(4 * count * unit, allocator.largestFree || Infinity);
        check(allocator.allocateUpTo(4 * count * unit), length, unit);
      } else if (action < 34) {
        const isFree = !cells.includes(1);
        assertSame(allocator.reserve(start * unit, count * unit), isFree);
        if (isFree) cells.fill(1);
        outcomes.add(isFree ? 'reserved' : 'taken');
      } else if (action < 99) {
        const [run] = runsOf(cells, 1);
        if (!run) continue;
        allocator.free((start + run.start) * unit, run.length * unit);
        cells.fill(0, run.start, run.start + run.length);
      } else if (random.chance(0.9)) {
        used = Uint8Array.from([...used, 0, 0, 0]);
        allocator.grow(used.length * unit);
      } else {
        allocator.reset();
        used.fill(0);
        cursor = 0;
      }
      if (step % 1000 === 999) {
        for (let left = allocator.totalFree; left >= 0; left -= unit) check(allocator.allocate(unit), unit, unit);
      }
      assertSame([...allocator.freeExtents()], runsOf(used, 0, unit));
      assertSame([...allocator.usedExtents()], runsOf(used, 1, unit));
    }
    expect([...outcomes].sort()).toEqual(['allocated', 'fragmented', 'full', 'reserved', 'taken']);
  });

  it('refuses a double free and ranges that make no sense, and changes nothing', () => {
    const allocator = new Allocator(16384);
    allocator.allocate(8192);
    expect(() => allocator.free(4096, 4097)).toThrow('Double free');
    expect(() => allocator.free(16384, 1)).toThrow('outside');
    expect(() => allocator.allocate(0)).toThrow('length');
    expect(() => allocator.allocate(1, 0.5)).toThrow('alignment');
    expect(() => allocator.reserve(-1, 1)).toThrow('start');
    expect(() => allocator.grow(100)).toThrow('size');
    expect(() => allocator.shrink(4096)).toThrow('in use');
    expect([...allocator.freeExtents()]).toEqual([{ start: 8192, length: 8192 }]);
    allocator.shrink(8192);
    expect([allocator.size, allocator.totalFree]).toEqual([8192, 0]);
  });
});

describe('best-fit', () => {
  it('returns alignment padding to the free set', () => {
    const allocator = new BestFitAllocator(100);
    expect(allocator.allocate(32)).toEqual({ start: 0, length: 32 });
    expect(allocator.allocate(32, 10)).toEqual({ start: 40, length: 32 });
    expect(allocator.allocate(40)).toEqual({ failure: 'full', totalFree: 36, largestFree: 28 });
    allocator.free(0, 32);
    expect(allocator.allocate(40)).toEqual({ start: 0, length: 40 });
  });

  // A tree that lost its balance would overflow the stack here.
  it('holds many extents made in order, in about 32 bytes each', () => {
    const count = 40_000;
    const allocator = new BestFitAllocator(2 ** 32);
    for (let index = 0; index < count; index++) allocator.reserve(2 * index + 1, 1);
    expect(allocator.metadataBytes).toBeLessThan(34 * count);
    expect(allocator.allocate(2)).toEqual({ start: 2 * count, length: 2 });
    for (let index = 0; index < count; index++) allocator.free(2 * index + 1, 1);
    expect([...allocator.usedExtents()]).toEqual([{ start: 2 * count, length: 2 }]);
  });
});

describe('sequential', () => {
  it('hands out whole pages in order, and a short range last', () => {
    const allocator = new SequentialAllocator(14000);
    expect(allocator.allocate(1)).toEqual({ start: 0, length: 4096 });
    expect(allocator.allocate(4097)).toEqual({ start: 4096, length: 8192 });
    expect([allocator.nextPosition, allocator.remaining]).toEqual([12288, 1712]);
    expect(allocator.allocateUpTo(4096)).toEqual({ start: 12288, length: 1712 });
    expect(allocator.allocateUpTo(1)).toMatchObject({ failure: 'full' });
  });

  it('splits a range at a page edge', () => {
    const range = { start: 4096, length: 10000 };
    const lengths = (position: number, rounding: 'up' | 'down') =>
      splitAtPageEdge(range, position, rounding).map(({ length }) => length);
    expect(splitAtPageEdge(range, 9000, 'down')[1]).toEqual({ start: 8192, length: 5904 });
    expect(lengths(9000, 'up')).toEqual([8192, 1808]);
    expect(lengths(5000, 'down')).toEqual([0, 10000]);
    expect(lengths(13000, 'up')).toEqual([10000, 0]);
  });
});

describe('ExtentSet', () => {
  it('agrees with a plain bitmap when ranges overlap what it holds', () => {
    const random = new SeededRandom(3);
    const bitmap = new Uint8Array(500);
    const set = new ExtentSet();
    for (let step = 0; step < 5000; step++) {
      const start = random.below(440);
      const cells = bitmap.subarray(start, start + random.between(1, random.pick([3, 3, 3, 60])));
      assertSame(set.containsAny(start, cells.length), cells.includes(1));
      assertSame(set.containsAll(start, cells.length), !cells.includes(0));
      const value = random.below(2);
      set[value ? 'add' : 'delete'](start, cells.length);
      cells.fill(value);
      assertSame([...set.from(0)], runsOf(bitmap, 1));
    }
    expect(set.total).toBe(bitmap.reduce((sum, bit) => sum + bit));
  });
});
