import { statSync, truncateSync, writeFileSync } from 'node:fs';
import { expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, MIB, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const [pages, others] = [makePages(1, 16), makePages(2, 16)];
const sizeBytes = pages.length;

it.each(['none', 'swapfile', 'image'])(
  'keeps the pages of each size that a device has had (backing: %s)',
  async (type) => {
    const options = { backing: bench[type]?.(), stateFile: bench.path('saved') };
    const { cache, device } = await bench.open({}, { ...options, sizeBytes });
    await fill(device, 0, pages);
    // Each size gives the trees of slots one more level, or several.
    const slotCounts = [32, 513, 2 ** 21 + 7];
    for (const slotCount of slotCounts) {
      await expectFailure(() => device.store(slotCount - 16, others), 'out_of_range');
      await device.grow(slotCount * PAGE_SIZE - 1);
      await expectPages(device, slotCount - 16, zeros(16));
      await fill(device, slotCount - 16, others);
      if (options.backing)
        expect(await device.writeback({ firstSlot: slotCount - 8 })).toMatchObject({ writtenPages: 8 });
    }
    const expectAll = async (grown) => {
      await expectPages(grown, 0, pages);
      for (const slotCount of slotCounts) await expectPages(grown, slotCount - 16, others);
    };
    await expectAll(device);
    await cache.close();
    await expectAll((await bench.open({}, { ...options, sizeBytes: device.sizeBytes })).device);
  },
);

it('offers the new slots as free ones, except those that the image had data for', async () => {
  writeFileSync(bench.image().path, Buffer.concat([pages, others]));
  const { device } = await bench.open({}, { sizeBytes, backing: bench.image() });
  expect(await device.storeAnywhere(pages)).toMatchObject({ message: expect.stringContaining('no 16 free slots') });
  await device.grow(3 * sizeBytes);
  expect(await device.storeAnywhere(pages)).toBe(32);
  await expectPages(device, 0, Buffer.concat([pages, others, pages]));
});

it('refuses to shrink, or to pass the limit', async () => {
  const { device } = await bench.open({}, { sizeBytes });
  await expectFailure(() => device.grow(PAGE_SIZE), 'invalid_argument', 'cannot shrink from 65536 to 4096 bytes');
  await expectFailure(() => device.grow(2 ** 44), 'invalid_argument', 'size');
  await device.grow(sizeBytes);
  expect(device.sizeBytes).toBe(sizeBytes);
});

it('does not hide that an image was truncated', async () => {
  const { device } = await bench.open({}, { sizeBytes, backing: bench.image() });
  truncateSync(bench.image().path, PAGE_SIZE);
  await expectFailure(() => device.grow(MIB), 'backing_failed', /cannot grow.*truncated/);
  expect([device.sizeBytes, statSync(bench.image().path).size]).toEqual([sizeBytes, PAGE_SIZE]);
});

it('serves requests while its image hangs, and stays as it was when that wakes', async () => {
  const { device } = await bench.open({}, { sizeBytes, backing: bench.image() });
  const resume = bench.hang('test', 'extend');
  const growing = device.grow(2 * MIB);
  expect(device.store(0, pagesOf(pages, 0))).toBeUndefined();
  await expectFailure(() => bench.hurry(growing), 'backing_failed', 'unanswered');
  resume();
  await device.grow(MIB);
  expect(device.sizeBytes).toBe(MIB);
});
