import { describe, expect, it } from '@jest/globals';
import { PretendMemory, SeededRandom } from '#system';
import { PageAllocator } from '#zpool';
import { builtInDrivers, fixed, tlsf, zsmalloc } from './index.js';

const variants = [
  ...builtInDrivers.map((driver) => [driver.type, {}, driver]),
  ['zsmalloc', { chainLength: 16 }, zsmalloc],
  ['tlsf', { initialPages: 11, growPages: 5, maxPages: 64 }, tlsf],
  ['fixed', { blockSize: 100 }, fixed],
  ['fixed', { blockSize: 1000, blockCount: 150 }, fixed],
];

const noise = new SeededRandom(0).fill(new Uint8Array(8192));

function allocatorIn(memory) {
  const pages = new PageAllocator();
  pages.share(memory);
  return pages;
}

function store(driver, pool, size, random) {
  const handle = driver.malloc(pool, size);
  if (typeof handle === 'string') return [];
  const data = noise.subarray(random.below(4096)).subarray(0, size);
  driver.write(pool, handle, data);
  return [{ handle, size, data }];
}

function storeMany(driver, pool, options, count, random) {
  const sizes = [20, 40, 90, 1000, 1560, 4090].filter((size) => size <= (options.blockSize ?? 4096));
  return Array.from({ length: count }, () => store(driver, pool, random.pick(sizes) - random.below(4), random)).flat();
}

/** What a pool leaves that has been filled and has lost a third of its objects. */
function leftovers(driver, options, random) {
  const memory = new PretendMemory();
  const pool = driver.create('test', allocatorIn(memory), options);
  const [live, freed] = [[], []];
  for (const object of storeMany(driver, pool, options, 200, random)) (random.chance(0.3) ? freed : live).push(object);
  for (const { handle } of freed) driver.free(pool, handle);
  return { memory, live, freed };
}

function recover(driver, options, memory, objects, beforeFinish = () => undefined) {
  const pages = allocatorIn(memory);
  const recovery = driver.recover('test', pages, options);
  const kept = objects.filter(({ handle, size }) => recovery.adopt(handle, size));
  pages.dropLeftovers();
  beforeFinish();
  return { pool: recovery.finish(), pages, kept };
}

const bytesOf = (driver, pool, { handle, size }) => Buffer.from(driver.readBegin(pool, handle).subarray(0, size));
const changedOf = (driver, pool, objects) =>
  objects.filter((object) => !bytesOf(driver, pool, object).equals(object.data)).map(({ handle }) => handle);

/** New objects must not touch the kept ones, and all must be freed without a trace. */
function expectSound(driver, options, { pool, pages, kept }, random) {
  driver.check(pool);
  const objects = kept.map((object) => ({ ...object, data: bytesOf(driver, pool, object) }));
  objects.push(...storeMany(driver, pool, options, 60, random));
  driver.compact?.(pool, Infinity);
  expect(changedOf(driver, pool, objects)).toEqual([]);
  for (const { handle } of objects) driver.free(pool, handle);
  driver.check(pool);
  expect([pages.pageCount, driver.totalPages(pool)]).toEqual(new Array(2).fill(driver.sparePages?.(pool) ?? 0));
}

/** Spoils words of every table and of the pages, mostly with values that look right. */
function damage(memory, random) {
  for (const name of memory.names()) {
    const table = memory.table(name);
    const pageCount = [...table.leftPages()].length;
    if (pageCount === 0) continue;
    const arena = table.arena(0);
    const wordCount = name === 'pages' ? pageCount * 1024 : 128;
    for (let count = random.below(name === 'pages' ? 3000 : 8); count > 0; count--) {
      const index = random.below(wordCount);
      const { words } = arena;
      const flipped = words[index] ^ (1 << random.below(random.pick([6, 32])));
      words[index] = random.pick([0, flipped, random.uint32(), random.below(64), words[random.below(wordCount)]]);
    }
    if (random.chance(name === 'pages' ? 0.5 : 0.05)) arena.release(random.below(pageCount) * 4096, 4096);
  }
}

const impossible = ({ handle, size }) => [
  ...[NaN, Infinity, -1, -64, handle + 0.5, handle + 2 ** 42, 2 ** 46 - 1, 2 ** 60].map((handle) => ({ handle, size })),
  ...[0, -1, 0.5, NaN, 4097, 2 ** 32 + size].map((size) => ({ handle, size })),
];

describe.each(variants)('%s with %j', (_type, options, driver) => {
  it('refuses duplicates and what can be no object, and keeps all others', () => {
    const random = new SeededRandom(1);
    const { memory, live } = leftovers(driver, options, random);
    const offers = live.flatMap((object) => [...impossible(object), object, { ...object }]);
    const recovered = recover(driver, options, memory, offers);
    expect(recovered.kept.map((object) => live.indexOf(object))).toEqual([...live.keys()]);
    expect(changedOf(driver, recovered.pool, live)).toEqual([]);
    expectSound(driver, options, recovered, random);
    memory.recycle();
  });

  it('gives a sound pool from damaged memory and rubbish handles, and keeps the same objects a second time', () => {
    let [keptCount, lostCount] = [0, 0];
    for (let seed = 1; seed <= 8; seed++) {
      const random = new SeededRandom(seed);
      const { memory, live, freed } = leftovers(driver, options, random);
      damage(memory, random);
      const near = live.map(({ handle }) => ({ handle: handle + random.between(-9, 9), size: random.pick(live).size }));
      const offers = [...live, ...freed, ...near].map((object) => ({ object, rank: random.uint32() }));
      const shuffled = offers.sort((a, b) => a.rank - b.rank).map(({ object }) => object);

      const { kept } = recover(driver, options, memory, shuffled);
      const again = recover(driver, options, memory, kept.toReversed());
      expect(again.kept).toHaveLength(kept.length);
      expectSound(driver, options, again, random);
      keptCount += live.filter((object) => kept.includes(object)).length;
      lostCount += live.filter((object) => !kept.includes(object)).length;
      memory.recycle();
    }
    expect(Math.min(keptCount, lostCount)).toBeGreaterThan(0);
  });
});

it.each(builtInDrivers)('$type does not let a freed handle take the page that another pool has now', (driver) => {
  const random = new SeededRandom(1);
  const memory = new PretendMemory();
  const before = allocatorIn(memory);
  const [first, second] = ['first', 'second'].map((name) => driver.create(name, before, {}));
  const [freed] = store(driver, first, 4090, random);
  driver.free(first, freed.handle);
  const [live] = store(driver, second, 3000, random);

  const pages = allocatorIn(memory);
  expect(driver.recover('first', pages, {}).adopt(freed.handle, freed.size)).toBe(false);
  expect(driver.recover('second', pages, {}).adopt(live.handle, live.size)).toBe(true);
  memory.recycle();
});

describe.each([
  ['tlsf', { initialPages: 11, growPages: 4 }, tlsf],
  ['fixed', { blockCount: 11 }, fixed],
])('%s with %j', (_type, options, driver) => {
  /** Keeps only the fifth object, which lies in the middle of the pages. */
  function recoverOne(isMemoryFull) {
    const memory = new PretendMemory();
    const pool = driver.create('test', allocatorIn(memory), options);
    const objects = [1, 2, 3, 4, 5].flatMap(() => store(driver, pool, 4096, new SeededRandom(1)));
    const recovered = recover(driver, options, memory, objects.slice(4), () => {
      if (isMemoryFull) memory.sizeBytes = memory.usedBytes;
    });
    return { memory, ...recovered };
  }

  it('has its pages in advance again', () => {
    const { pool, kept, memory } = recoverOne(false);
    expect(driver.totalPages(pool)).toBe(11);
    driver.free(pool, kept[0].handle);
    expect([driver.totalPages(pool), driver.sparePages(pool)]).toEqual([11, 11]);
    memory.recycle();
  });

  it('does without them while memory is full, and takes them when it needs them', () => {
    const recovered = recoverOne(true);
    const random = new SeededRandom(1);
    const fill = () => Array.from({ length: 8 }, () => store(driver, recovered.pool, 4096, random)).flat();
    const few = fill();
    expect(few.length).toBeLessThan(3);
    recovered.memory.sizeBytes = Infinity;
    const more = fill();
    expect(more).toHaveLength(8);
    recovered.kept.push(...few, ...more);
    expectSound(driver, options, recovered, random);
    recovered.memory.recycle();
  });
});
