import { describe, expect, it } from '@jest/globals';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, MIB, pagesOf } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 1024, 'text');
const few = pagesOf(pages, 0, 100);

/** A device with all of `stored` in its swap file. */
async function writtenBack(stored: Buffer, deviceOptions = {}) {
  const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup: '/a/b', ...deviceOptions });
  await fill(device, 0, stored);
  await device.writeback();
  return { cache, device };
}

async function readRepeatedly(device, stored: Buffer, times: number) {
  while (times-- > 0) await expectPages(device, 0, stored);
}

describe('a page in a swap file', () => {
  it('stays there after one read, and comes back at the second', async () => {
    const { cache, device } = await writtenBack(few);
    await readRepeatedly(device, few, 1);
    expect(device.stats()).toMatchObject({ storedPages: 0, backingPages: 100 });
    await readRepeatedly(device, few, 9);
    expect(device.stats()).toMatchObject({ storedPages: 100, backingPages: 0, bd_stat: { bd_reads: 200 } });
    expect(cache.stats().counters.brought_back_pages).toBe(100);
    expect(cache.cgroup('/a/b').zswapCurrent).toBe(cache.stats().compressedBytes);

    await device.writeback();
    await readRepeatedly(device, few, 1);
    expect(device.stats().storedPages).toBe(0);
  });

  it('stays there if its reads are far apart', async () => {
    const { device } = await writtenBack(few);
    await readRepeatedly(device, few, 1);
    bench.skip(3600);
    await readRepeatedly(device, few, 1);
    expect(device.stats().storedPages).toBe(0);
  });

  it.each([
    ['the pool', (cache) => cache.configure({ maxBytes: MIB })],
    ["its cgroup's parent", (cache) => cache.setCgroup('/a', { zswapMax: MIB })],
    ['its device', (_, device) => device.configure({ memLimitBytes: MIB })],
  ])('pushes no page out of %s, and leaves room for stores', async (_, limit) => {
    const { cache, device } = await writtenBack(pages);
    const neighbour = await addDevice(cache, { name: 'neighbour', cgroup: '/a/c' });
    limit(cache, device);
    await readRepeatedly(device, pages, 3);
    await bench.tick(cache);
    const { storedPages, backingPages, bd_stat } = device.stats();
    expect(Math.min(storedPages, backingPages)).toBeGreaterThan(50);
    expect(bd_stat.bd_writes).toBe(1024);
    await fill(neighbour, 0, pagesOf(pages, 0, 16));
  });

  it.each([
    ['writeback is off', (cache) => cache.setCgroup('/a', { writeback: false }), {}],
    ['its budget is mostly spent', () => undefined, { writebackBudgetBytes: few.length * 1.5 }],
  ])('stays there if %s', async (_, change, deviceOptions) => {
    const { cache, device } = await writtenBack(few, deviceOptions);
    change(cache);
    await readRepeatedly(device, few, 3);
    expect(device.stats().storedPages).toBe(0);
  });

  it('stays there while the saved pages name it', async () => {
    const options = { backing: bench.swapfile(), stateFile: bench.path('saved') };
    await (await writtenBack(few, options)).cache.close();
    const { device } = await bench.open({}, options);
    await readRepeatedly(device, few, 3);
    expect(device.stats().storedPages).toBe(0);
    await fill(device, 100, pagesOf(pages, 100));
    await readRepeatedly(device, few, 1);
    expect(device.stats().storedPages).toBe(101);
  });
});
