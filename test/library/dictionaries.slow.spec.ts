import { describe, expect, it } from '@jest/globals';
import { xvmalloc } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE, type Zswap } from '#zswap';
import { addDevice, Bench, expectPages, fill, MIB, pagesOf } from './bench.js';
import { makePages } from '../support/pages.js';

const bench = new Bench();
const PAGE_COUNT = 4608;

/** Pages made of one program's phrases. Each is too rare to repeat within a group, and noise to a codec. */
function pagesOfProgram(seed: number): Buffer {
  const random = new SeededRandom(seed);
  const phrases = Buffer.alloc(200 * 64);
  random.fill(phrases);
  const pages = Buffer.alloc(PAGE_COUNT * PAGE_SIZE);
  for (let at = 0; at < pages.length; at += 256)
    pages.set(phrases.subarray(64 * random.below(200)).subarray(0, 64), at);
  return pages;
}

const [pages, otherPages] = [pagesOfProgram(1), pagesOfProgram(2)];
const countOf = (cache: Zswap) => cache.stats().recompression.dictionaries;

/** A device whose limit is near, so that all its pages are squeezed. */
async function press(cache: Zswap, name: string, content: Buffer, options = {}) {
  const device = await addDevice(cache, { name, cgroup: `/${name}`, ...options });
  await fill(device, 0, content);
  const plainBytes = device.stats().compressedBytes;
  cache.setCgroup(device.cgroup, { zswapMax: PAGE_SIZE, writeback: false });
  await bench.tick(cache);
  await bench.tick(cache);
  cache.setCgroup(device.cgroup, { zswapMax: Infinity, writeback: true });
  return { device, plainBytes };
}

describe('a dictionary', () => {
  it('is trained for each tenant under pressure, is charged to it, and goes with its last page', async () => {
    const cache = bench.cache();
    const { device, plainBytes } = await press(cache, 'a', pages);
    const other = (await press(cache, 'b', otherPages)).device;
    expect(countOf(cache)).toBe(2);
    expect(cache.cgroup('/a').zswapCurrent).toBeLessThan(plainBytes / 2);
    await expectPages(device, 0, pages);

    await device.invalidate(1, PAGE_COUNT);
    expect(cache.cgroup('/a').zswapCurrent).toBeGreaterThan(2 * PAGE_SIZE);
    await device.invalidate(0);
    expect([countOf(cache), cache.cgroup('/a').zswapCurrent]).toEqual([1, 0]);
    await expectPages(other, 0, otherPages);
  });

  it.each([
    ['too few pages', pagesOf(pages, 0, 1000)],
    ['pages that have nothing in common', makePages(1, PAGE_COUNT, 'noise').map((byte) => byte & 15) as Buffer],
  ])('is not made for %s', async (_, content) => {
    const cache = bench.cache();
    await press(cache, 'a', content);
    expect(countOf(cache)).toBe(0);
  });

  it('never serves another tenant, also when that shares a page', async () => {
    const cache = bench.cache({ dedup: 'global' });
    const { device } = await press(cache, 'a', pages);
    const other = await addDevice(cache, { name: 'b', cgroup: '/b' });
    await fill(other, 0, pagesOf(pages, 0, 64));
    expect([countOf(cache), cache.stats().dedup.savedPages]).toEqual([1, 64]);
    await device.reset();
    expect(countOf(cache)).toBe(0);
    await expectPages(other, 0, pagesOf(pages, 0, 64));
  });

  it('is not needed by pages that were written back, and does not keep an old pool from draining', async () => {
    const cache = bench.cache();
    const { device } = await press(cache, 'a', pages, { backing: bench.swapfile() });
    cache.configure({ driver: xvmalloc });
    await device.writeback({ firstSlot: 120, slotCount: PAGE_COUNT });
    await device.recompress();
    expect([countOf(cache), cache.pool().pools.length]).toEqual([1, 1]);
    await device.writeback();
    expect([countOf(cache), cache.stats().compressedBytes]).toEqual([0, 0]);
    await expectPages(device, 0, pages);
  });

  it.each([false, true])(
    'comes back with its pages and groups after a restart (in shared memory: %s)',
    async (stays) => {
      const options = { sharedMemory: bench.tmpfs, instanceId: 'test', maxBytes: 32 * MIB };
      const deviceOptions = { name: 'a', cgroup: '/a', stateFile: bench.path('state') };
      const first = bench.cache(options);
      await (await press(first, 'a', pages, deviceOptions)).device.recompress({ maxPages: 1200 });
      const { compressedBytes, tiers, recompression } = first.stats();
      expect(recompression.groups).toBeGreaterThan(50);
      await first.close({ staysInMemory: stays });

      const { cache, device } = await bench.open(options, deviceOptions);
      expect(cache.stats()).toMatchObject({ compressedBytes, tiers, recompression: { dictionaries: 1 } });
      await expectPages(device, 0, pages);
      await device.reset();
      expect(cache.stats().compressedBytes).toBe(0);
    },
  );

  it('stays apart from the others of cgroups that have become one', async () => {
    const stateFile = bench.path('state');
    const first = await bench.open({}, { stateFile });
    const programs = [pages, otherPages, pagesOfProgram(3)];
    for (const [index, content] of programs.entries()) {
      first.cache.setCgroup(`/${index}`);
      await fill(first.device, index * PAGE_COUNT, content, `/${index}`);
    }
    await first.device.recompress();
    await first.cache.close();

    const { cache, device } = await bench.open({}, { stateFile });
    expect(countOf(cache)).toBe(3);
    await expectPages(device, 0, Buffer.concat(programs));
  });
});
