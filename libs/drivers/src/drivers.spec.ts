import { describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { checkDriver } from '#zpool';
import { probeDriver } from '#zpool/internal';
import { builtInDrivers, fixed, kvec, tlsf, xvmalloc, zsmalloc } from './index.js';
import { allocatorPast, openPool } from './testing/open-pool.js';

const variants = [
  ...builtInDrivers.map((driver) => [driver.type, {}, driver]),
  ['zsmalloc', { chainLength: 4 }, zsmalloc],
  ['zsmalloc', { chainLength: 16 }, zsmalloc],
  ['tlsf', { growPages: 2 }, tlsf],
  ['tlsf', { initialPages: 11, growPages: 5, maxPages: 64 }, tlsf],
  ['fixed', { blockSize: 100 }, fixed],
  ['fixed', { blockSize: 1000, blockCount: 50 }, fixed],
];

it.each(variants)('%s with %j meets the contract', (_type, options, driver) => {
  expect(() => checkDriver(driver, { options, operations: 6000 })).not.toThrow();
  expect(() => probeDriver(driver, options)).not.toThrow();
});

it.each([
  [zsmalloc, { chainLength: 3 }, '"chainLength" must be a whole number from 4 to 16, not 3'],
  [zsmalloc, { chainLength: '8' }, `"chainLength" must be a whole number from 4 to 16, not '8'`],
  [tlsf, { growPages: 2.5 }, '"growPages"'],
  [tlsf, { initialPages: 9, maxPages: 8 }, '"initialPages" (9) must not be above "maxPages" (8)'],
  [tlsf, { initialPages: 2 ** 31 - 1 }, '"initialPages" needs'],
  [fixed, { blockSize: 4097 }, '"blockSize"'],
  [fixed, { blockCount: 0 }, '"blockCount"'],
  [fixed, { blockCount: 2 ** 31 - 1 }, '"blockCount" needs'],
  [kvec, { toString: 1 }, 'kvec has no option "toString"; it takes none'],
])('a wrong option is named (%#)', (driver, options, message) => {
  expect(() => openPool(driver, options)).toThrow(message);
});

describe.each(builtInDrivers)('$type', (driver) => {
  it('names an unknown option', () => {
    expect(() => openPool(driver, { colour: 1 })).toThrow(`${driver.type} has no option "colour"`);
  });

  it('answers EINVAL to a size that is no size', () => {
    expect([0, -1, 1.5, NaN].map((size) => openPool(driver).malloc(size))).toEqual(new Array(4).fill('EINVAL'));
  });

  it('refuses every handle that it did not give out, and stays as it was', () => {
    const pool = openPool(driver);
    const handles = pool.mallocMany(6, 200);
    for (const handle of handles) pool.write(handle, new Uint8Array(200));
    pool.free(handles.splice(1, 1)[0]);
    pool.free(handles.splice(1, 1)[0]);
    const before = pool.stats();

    const nearby = Array.from({ length: 600 }, (_, offset) => handles[0] - 100 + offset);
    const strangers = [...nearby, NaN, undefined, handles[0] + 0.5, handles[0] + 2 ** 32, handles[0] + 2 ** 45];
    const accepted = strangers.filter((handle) => {
      if (handles.includes(handle)) return false;
      return [pool.free, pool.readBegin, pool.write].some((call) => {
        try {
          call(handle, Uint8Array.of(1));
          return true;
        } catch (error) {
          return !error.message.includes('is not live');
        }
      });
    });
    expect(accepted).toEqual([]);
    expect(pool.stats()).toEqual(before);
    pool.check();
  });

  it('refuses a write that would spill into a neighbour', () => {
    const pool = openPool(driver);
    for (const size of [100, 4000]) {
      const handle = pool.malloc(size);
      expect(() => pool.write(handle, new Uint8Array(pool.readBegin(handle).length + 1))).toThrow('do not fit');
    }
  });

  it('takes the memory that its footprint says', () => {
    for (const size of [200, 2040]) {
      const pool = openPool(driver);
      pool.mallocMany(Math.floor(2 ** 22 / pool.footprint(size)), size);
      expect(pool.totalPages()).toBeGreaterThanOrEqual(1024);
      expect(pool.totalPages()).toBeLessThan(1024 * 1.03);
      pool.destroy();
    }
  });

  it('needs only a few bytes an object outside its pages', () => {
    const pool = openPool(driver);
    const random = new SeededRandom(1);
    for (let count = 0; count < 20_000; count++) pool.malloc(random.between(1, 4000));
    expect(pool.metadataBytes() / 20_000).toBeLessThan(9);
    pool.destroy();
  });

  it('notices a page that was freed behind its back, or overwritten', () => {
    const pool = openPool(driver);
    pool.malloc(100);
    pool.pages.view(1).fill(0xff);
    pool.pages.free(1);
    expect(() => pool.check()).toThrow('The pool is corrupt');
  });
});

it('all drivers work with pages near 256 GiB, where even a count of words outgrows 32 bits', () => {
  const pages = allocatorPast(2 ** 26 - 1000);
  const random = new SeededRandom(2);
  for (const driver of [zsmalloc, xvmalloc, kvec, tlsf, fixed]) {
    const pool = openPool(driver, {}, pages);
    const objects = Array.from({ length: 200 }, () => {
      const data = random.fill(new Uint8Array(random.between(1, 4092)));
      const handle = pool.malloc(data.length);
      pool.write(handle, data);
      return { handle, data };
    });
    for (const { handle } of objects.splice(50, 100)) pool.free(handle);
    pool.check();
    expect(
      objects.some(({ handle, data }) => Buffer.compare(pool.readBegin(handle).subarray(0, data.length), data)),
    ).toBe(false);
    pool.destroy();
    expect(pool.totalPages()).toBe(0);
  }
});
