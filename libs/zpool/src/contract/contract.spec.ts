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

/** A correct driver that recovers. A table names each object's page, and compaction moves every object once. */
const lasting = {
  type: 'lasting',
  create: (name, pages) => ({ pages, table: pages.table(name, 'homes', 4), live: new Set() }),
  destroy: (pool) => pool.live.forEach((handle) => lasting.free(pool, handle)),
  malloc({ pages, table, live }, size) {
    if (size < 1) return 'EINVAL';
    if (size > 4096) return 'ENOSPC';
    const page = pages.allocate();
    if (page === undefined) return 'ENOMEM';
    const handle = table.tryAllocate();
    table.set(handle, 0, page);
    live.add(handle);
    return handle;
  },
  free({ pages, table, live }, handle) {
    if (!live.delete(handle)) throw new Error('not live');
    pages.free(table.get(handle, 0));
    table.set(handle, 0, 0);
    table.free(handle);
  },
  readBegin: ({ pages, table }, handle) => pages.view(table.get(handle, 0)),
  readEnd: () => undefined,
  write: ({ pages, table }, handle, data) => pages.write(table.get(handle, 0), 0, data),
  totalPages: ({ live }) => live.size,
  compact: compacting((copy, repoint) => [copy, repoint]),
  recover(name, pages) {
    const pool = lasting.create(name, pages);
    return {
      adopt: (handle) => pool.table.adopt(handle) && pages.adopt(pool.table.get(handle, 0)) && !!pool.live.add(handle),
      finish: () => pool,
      pool,
    };
  },
};

function compacting(order) {
  return ({ pages, table, live }) => {
    for (const handle of [...live].slice(0, 2)) {
      const [from, to] = [table.get(handle, 0), pages.allocate()];
      if (to === undefined) break;
      const copy = () => pages.write(to, 0, pages.view(from));
      const repoint = (page = to) => table.set(handle, 0, page);
      for (const step of order(copy, repoint)) step();
      pages.free(from);
    }
    return 0;
  };
}

/** `lasting`, with members of its recovery replaced. */
const recovering = (replace) => ({
  ...lasting,
  recover(name, pages) {
    const recovery = lasting.recover(name, pages);
    return { ...recovery, ...replace(recovery.pool, recovery.adopt) };
  },
});

function writeAndRestore({ pages, table, live }) {
  for (const page of [...live].map((handle) => table.get(handle, 0))) {
    const word = pages.readWord(page, 0);
    for (const value of [~word, word]) pages.writeWord(page, 0, value);
  }
}

/** The fault, the rule that it breaks, and a driver that has it. */
const mortal = [
  [
    'repointing before the copy',
    'a kill changes no live object',
    { ...lasting, compact: compacting((copy, repoint) => [repoint, copy]) },
  ],
  [
    'repointing in two writes',
    'adopt takes every live object',
    { ...lasting, compact: compacting((copy, repoint) => [copy, () => repoint(0), repoint]) },
  ],
  [
    'a write that borrows from live objects',
    'a kill changes no live object',
    {
      ...lasting,
      write: (pool, handle, data) => (
        writeAndRestore({ ...pool, live: [...pool.live].slice(0, 1) }),
        lasting.write(pool, handle, data)
      ),
    },
  ],
  [
    'a free that borrows from live objects',
    'a kill changes no live object',
    {
      ...lasting,
      free: (pool, handle) => (
        lasting.free(pool, handle),
        writeAndRestore({ ...pool, live: [...pool.live].slice(0, 1) })
      ),
    },
  ],
  [
    'a recovery that must not be interrupted',
    'a kill changes no live object',
    recovering((pool) => ({ finish: () => (writeAndRestore(pool), pool) })),
  ],
  ['a leaked page', 'recovery leaks no page', recovering((pool) => ({ finish: () => (pool.pages.allocate(), pool) }))],
  [
    'a page that is not adopted',
    'neither allocated nor adopted',
    recovering((pool) => ({ adopt: (handle) => pool.table.adopt(handle) && !!pool.live.add(handle) })),
  ],
  [
    'reading a record before it is adopted',
    'adopt does not throw.*neither allocated nor adopted',
    recovering((pool, adopt) => ({ adopt: (handle) => pool.table.get(handle, 0) > 0 && adopt(handle) })),
  ],
  [
    'allocating too early',
    'nothing may be allocated before finish',
    recovering((pool, adopt) => ({ adopt: (handle) => (pool.pages.free(pool.pages.allocate()), adopt(handle)) })),
  ],
  [
    'a finish that needs memory',
    'finish does not throw',
    recovering((pool) => ({ finish: () => (pool.pages.free(pool.pages.allocate()), pool) })),
  ],
  [
    'adopting twice',
    'adopt takes an object only once',
    recovering((pool, adopt) => ({ adopt: (handle) => pool.live.has(handle) || adopt(handle) })),
  ],
  [
    'adopting anything',
    'never given out',
    recovering((_pool, adopt) => ({ adopt: (handle) => (adopt(handle), true) })),
  ],
  ['no finish', 'recover returns adopt and finish', recovering(() => ({ finish: undefined }))],
  [
    'objects for handles',
    'has numbers for handles',
    { ...example, recover: () => ({ adopt: () => false, finish: fail }) },
  ],
];

describe('the driver contract', () => {
  it.each([
    ['the example plugin', example],
    ['a driver that uses the page allocator', paged],
    ['a driver that recovers', lasting],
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

  it.each(mortal)('fails on %s, which shows only after a kill', (_fault, rule, driver) => {
    expect(() => checkDriver(driver, { operations: 10 })).toThrow(new RegExp(rule));
    expect(() => checkDriver({ ...driver, recover: undefined }, { operations: 10 })).not.toThrow();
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
