import { describe, expect, it } from '@jest/globals';
import { checkDriver } from '../index.js';
import { probeDriver } from '../internal.js';
import example from '../../../../examples/driver-plugin.mjs';

/** A correct driver that gives every object a page, for the others to break. */
const paged = {
  type: 'paged',
  create: (_name, pages) => ({ pages, live: new Set() }),
  destroy: ({ pages, live }) => live.forEach((page) => pages.free(page)),
  malloc({ pages, live }, size) {
    if (size < 1) return 'EINVAL';
    if (size > 4096) return 'ENOSPC';
    const page = pages.allocate();
    if (page !== undefined) live.add(page);
    return page ?? 'ENOMEM';
  },
  free({ pages, live }, page) {
    if (!live.delete(page)) throw new Error('not live');
    pages.free(page);
  },
  readBegin: ({ pages }, page) => pages.view(page),
  readEnd: () => undefined,
  write: ({ pages }, page, data) => pages.write(page, 0, data),
  totalPages: ({ live }) => live.size,
};

const takingUpTo = (largest) => ({
  ...example,
  malloc: (pool, size) => (size > largest ? 'ENOSPC' : example.malloc(pool, size)),
});

function fail() {
  throw new Error('boom');
}

/** The rule, and a driver that breaks it so badly that the daemon must refuse it. */
const harmful = [
  ['reads back as written', { ...example, write: (_pool, handle, data) => handle.bytes.set(data.subarray(1)) }],
  ['reads back as written', { ...example, write: (_pool, handle, data) => (handle.bytes = data) }],
  ['readBegin returns a Uint8Array', { ...example, readBegin: (_pool, handle) => handle.bytes.subarray(1) }],
  ['readBegin returns a Uint8Array', { ...example, readBegin: (_pool, handle) => [...handle.bytes] }],
  ['create does not throw": boom', { ...example, create: fail }],
  ['readEnd does not throw": boom', { ...example, readEnd: fail }],
  ['check does not throw": boom', { ...example, check: fail }],
  ['stats does not throw', { ...example, stats: () => ({ count: 1n }) }],
  ['write is synchronous', { ...example, write: async () => fail() }],
  ...[undefined, null, NaN, -1, 0.5, 2 ** 46, 'ENOENT'].map((handle) => [
    'malloc returns an object',
    { ...example, malloc: () => handle },
  ]),
  ...[undefined, NaN, -1, '3'].map((total) => ['totalPages returns a whole', { ...example, totalPages: () => total }]),
  ['totalPages covers the objects', { ...example, totalPages: () => 0 }],
  ['an empty pool takes an object', { ...example, malloc: (_pool, size) => (size ? 'ENOSPC' : 'EINVAL') }],
  [
    'live handles differ',
    { ...paged, malloc: (pool, size) => (size % 4096 && [...pool.live][0]) || paged.malloc(pool, size) },
  ],
  [
    'compaction keeps the data|reads back',
    { ...example, compact: (pool) => (pool.objects.forEach(({ bytes }) => (bytes[0] ^= 1)), 0) },
  ],
];

/** The same, for faults that the daemon can live with. */
const sloppy = [
  [
    'a double free throws',
    { ...example, free: (pool, handle) => pool.objects.has(handle) && example.free(pool, handle) },
  ],
  ['an empty pool holds only spare pages', { ...example, free: (pool, handle) => pool.objects.delete(handle) }],
  ['malloc\\(0\\) returns EINVAL', { ...example, malloc: (pool, size) => example.malloc(pool, size || 1) }],
  ['returns ENOSPC', { ...paged, malloc: (pool, size) => paged.malloc(pool, Math.min(size, 4096)) }],
  ['totalPages agrees', { ...paged, free: ({ live }, page) => live.delete(page) }],
  ['destroy returns every page', { ...paged, destroy: () => undefined }],
  ['compact returns the pages freed', { ...paged, compact: () => 1 }],
  ['footprint is at least the size', { ...paged, footprint: (_pool, size) => size - 1 }],
  [
    'ENOSPC is for sizes above the largest',
    {
      ...paged,
      malloc(pool, size) {
        const result = paged.malloc(pool, size);
        return result === 'ENOMEM' ? 'ENOSPC' : result;
      },
    },
  ],
  [
    'ENOMEM changes nothing',
    {
      ...paged,
      malloc(pool, size) {
        const page = paged.malloc(pool, size);
        if (typeof page === 'string') return page;
        const second = pool.pages.allocate();
        if (second === undefined) return 'ENOMEM';
        pool.pages.free(second);
        return page;
      },
    },
  ],
  [
    'stays in its own pages',
    {
      ...paged,
      write(pool, page, data) {
        paged.write(pool, page, data);
        if (!pool.live.has(page + 1)) pool.pages.writeWord(page, 4096, 0);
      },
    },
  ],
];

describe('the driver contract', () => {
  it.each([
    ['the example plugin', example],
    ['a driver that uses the page allocator', paged],
    ['a driver of small objects', takingUpTo(200)],
    ['a driver of single bytes', takingUpTo(1)],
  ])('is met by %s', (_name, driver) => {
    expect(() => checkDriver(driver, { operations: 3000 })).not.toThrow();
    expect(() => probeDriver(driver)).not.toThrow();
  });

  it.each(harmful)('fails, and so does the probe, on: %s (%#)', (rule, driver) => {
    expect(() => checkDriver(driver, { operations: 1000 })).toThrow(new RegExp(rule));
    expect(() => probeDriver(driver)).toThrow(new RegExp(rule));
  });

  it.each(sloppy)('fails, though the probe passes, on: %s', (rule, driver) => {
    expect(() => checkDriver(driver, { operations: 1000 })).toThrow(new RegExp(rule));
    expect(() => probeDriver(driver)).not.toThrow();
  });

  it('names the driver, the rule and the seed', () => {
    expect(() => checkDriver(sloppy[0][1], { seed: 77, operations: 10 })).toThrow(
      'Driver "example" breaks the rule "a double free throws": it was accepted (seed 77)',
    );
  });

  it('passes the options on', () => {
    expect(() => checkDriver(example, { options: { colour: 1 } })).toThrow('no option "colour"');
    expect(() => probeDriver(example, { colour: 1 })).toThrow('no option "colour"');
  });

  it('refuses what is not a driver, and settings that would skip the work', () => {
    expect(() => probeDriver({ type: 'half' })).toThrow('lacks these functions');
    expect(() => checkDriver(example, { operations: NaN })).toThrow('"operations"');
  });
});
