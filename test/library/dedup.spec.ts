import { crc32 } from '@node-rs/crc32';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, pagesOf } from './bench.js';

const bench = new Bench();
const noise = makePages(1, 8, 'noise');

/** Different pages with one checksum: any bytes that end in their own CRC have the same CRC. */
function collidingPages(pageCount: number): Buffer {
  const pages = makePages(2, pageCount, 'text');
  for (let index = 0; index < pageCount; index++) {
    const page = pagesOf(pages, index);
    page.writeUInt32LE(crc32(page.subarray(0, -4)), PAGE_SIZE - 4);
  }
  expect(crc32(pagesOf(pages, 0))).toBe(crc32(pagesOf(pages, pageCount - 1)));
  return pages;
}

describe('deduplication', () => {
  it('keeps equal pages once, until the last has gone', async () => {
    const { cache, device } = await bench.open({ dedup: true });
    for (const firstSlot of [0, 8, 16]) await fill(device, firstSlot, noise);
    const dedup = { savedPages: 16, savedBytes: 2 * noise.length, hits: 16 };
    expect(cache.stats()).toMatchObject({ storedPages: 24, compressedBytes: noise.length, dedup });
    await fill(device, 0, makePages(3, 8, 'same-filled'));
    await device.invalidate(8, 8);
    await expectPages(device, 16, noise);
    expect(cache.stats()).toMatchObject({ compressedBytes: noise.length, dedup: { savedPages: 0, savedBytes: 0 } });
    await device.invalidate(16, 8);
    expect(cache.stats().poolBytes).toBe(0);
  });

  it.each([
    [false, 3],
    [true, 2],
    ['global', 1],
  ] as const)(
    'set to %s, keeps %i copies of what two devices of one cgroup and a third hold',
    async (dedup, copies) => {
      const cache = bench.cache({ dedup });
      for (const [name, cgroup] of Object.entries({ one: '/a', two: '/a', three: '/b' })) {
        await fill(await addDevice(cache, { name, cgroup }), 0, noise);
      }
      expect(cache.stats().compressedBytes).toBe(copies * noise.length);
      expect(cache.stats().dedup.comparisons).toBe((3 - copies) * 8);
      await cache.removeDevice('one');
      for (const device of cache.devices()) await expectPages(device, 0, noise);
    },
  );

  it('tells pages with one checksum apart, and spends little on them', async () => {
    const { cache, device } = await bench.open({ dedup: true });
    const pages = collidingPages(300);
    await fill(device, 0, pages);
    await expectPages(device, 0, pages);
    expect(cache.stats().dedup.hits).toBe(0);
    expect(cache.stats().dedup.comparisons).toBeLessThanOrEqual(4 * 300);
  });

  it('charges a cold group to those who are left with its pages', async () => {
    const { cache, device } = await bench.open({ dedup: 'global' }, { cgroup: '/a' });
    const other = await addDevice(cache, { name: 'other', cgroup: '/b' });
    const text = makePages(1, 12, 'text');
    await fill(device, 0, text);
    await device.recompress();
    await fill(other, 0, text);
    await cache.removeDevice('test');
    const { compressedBytes, recompression } = cache.stats();
    expect(recompression.groups).toBe(1);
    expect([cache.cgroup('/a').zswapCurrent, other.stats().compressedBytes]).toEqual([0, compressedBytes]);
    await expectPages(other, 0, text);
  });

  it('finds the twins again after a restart', async () => {
    const options = { stateFile: bench.path('state') };
    const first = await bench.open({ dedup: true }, options);
    await fill(first.device, 0, Buffer.concat([noise, noise]));
    await first.cache.close();
    const { cache, device } = await bench.open({ dedup: true }, options);
    expect(cache.stats().compressedBytes).toBe(noise.length);
    await expectPages(device, 0, Buffer.concat([noise, noise]));
  });
});
