import { describe, expect, it } from '@jest/globals';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, fillUp, MIB, pagesOf } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 2048, 'noise');
const KEEP_FREE_BYTES = 32 * MIB;

/** A cache in a cgroup, where `roomBytes` are left for the pool above what is to stay free. */
async function openInCgroup(deviceOptions = {}) {
  const { cache, device } = await bench.open({}, deviceOptions);
  const memory = { roomBytes: 64 * MIB, swapBytes: 0, bytesPerPoolByte: 1, readings: 0 };
  bench.spareMemory = () => {
    memory.readings++;
    const availableBytes = KEEP_FREE_BYTES + memory.roomBytes - cache.core.pools.totalBytes * memory.bytesPerPoolByte;
    return [
      { totalBytes: 2 ** 40, availableBytes: 2 ** 31, survivableBytes: 2 ** 31 },
      { cgroup: '/ours', totalBytes: 128 * MIB, availableBytes, survivableBytes: availableBytes + memory.swapBytes },
    ];
  };
  return { cache, device, memory };
}

describe('when memory runs short, the pool', () => {
  it('gives back what is missing and little more, says so once, and grows again afterwards', async () => {
    const { cache, device, memory } = await openInCgroup({ backing: bench.swapfile() });
    await fill(device, 0, pages);
    await bench.tick(cache);
    expect(cache.pool()).toMatchObject({ shortage: null, targetBytes: 64 * MIB });

    for (const roomBytes of [6 * MIB, 4 * MIB]) {
      memory.roomBytes = roomBytes;
      await bench.tick(cache);
      expect(cache.pool().poolBytes).toBeLessThan(roomBytes);
      expect(cache.pool().poolBytes).toBeGreaterThan(roomBytes * 0.8);
      await bench.tick(cache);
    }
    const shortage = 'The cgroup /ours is short of memory, so the pool shrinks to keep 32 MiB free';
    expect(cache.pool()).toMatchObject({ shortage, full: false });
    for (let round = 0; round < 2; round++) await expectPages(device, 0, pages);
    expect(cache.stats().counters.brought_back_pages).toBe(0);

    memory.roomBytes = 64 * MIB;
    await bench.tick(cache, 61);
    await expectPages(device, 0, pages);
    expect(device.stats().backingPages).toBe(0);
    expect(bench.logs).toEqual([`warn: ${shortage}`, 'info: Memory is no longer short']);
  });

  it('takes the stores of a device that has nowhere else to go', async () => {
    const { cache, device, memory } = await openInCgroup();
    Object.assign(memory, { roomBytes: -KEEP_FREE_BYTES, swapBytes: 64 * MIB });
    await bench.tick(cache);
    await fill(device, 0, pages);
    await bench.tick(cache);
    expect(cache.pool()).toMatchObject({ targetBytes: 0, full: false });
    await expectPages(device, 0, pages);
  });

  it('is full just before the OOM killer would act, and no longer', async () => {
    const { cache, device, memory } = await openInCgroup();
    memory.roomBytes = -4 * MIB;
    await bench.tick(cache);
    const { storedPages, message } = await fillUp(device, pages);
    expect(message).toContain('bytes that the host or its cgroup has room for');
    expect(storedPages).toBeGreaterThan(900);
    expect(storedPages).toBeLessThan(1100);
    memory.roomBytes = 0;
    await bench.tick(cache);
    await fill(device, storedPages, pagesOf(pages, 0, 512));
  });

  it('looks again while a flood grows it, without waiting for a tick', async () => {
    const { cache, device, memory } = await openInCgroup({ backing: bench.swapfile() });
    const neighbour = await addDevice(cache, { name: 'neighbour', cgroup: '/small' });
    await fill(neighbour, 0, pagesOf(pages, 0, 16));
    Object.assign(memory, { roomBytes: 8 * MIB, bytesPerPoolByte: 4 });
    await bench.tick(cache);
    await fill(device, 0, pages);
    // The last reserve begins at 4 MiB of pool.
    expect(cache.pool().peakBytes).toBeLessThan(5.5 * MIB);
    await expectPages(device, 0, pages);
    await expectPages(neighbour, 0, pagesOf(pages, 0, 16));
  });

  it('goes by its last reading while there is no other', async () => {
    const { cache, device } = await openInCgroup();
    await bench.tick(cache);
    bench.spareMemory = () => {
      throw new Error('EMFILE');
    };
    await bench.tick(cache);
    await fill(device, 0, pages);
    expect(cache.pool().targetBytes).toBe(64 * MIB);
    expect(bench.logs).toEqual([]);
  });
});

describe('keepFreeBytes', () => {
  it.each([
    [100 * MIB, 25],
    [1000 * MIB, 96],
    [2000 * MIB, 100],
    [2 ** 40, 1024],
  ])('is for a host of %d bytes %d MiB by default', async (totalBytes, keptMib) => {
    bench.spareMemory = () => [{ totalBytes, availableBytes: 0, survivableBytes: 0 }];
    expect(bench.cache().pool().shortage).toMatch(new RegExp(`^The host .* ${keptMib} MiB free`));
  });

  it('takes effect at once, and at 0 nothing is read', async () => {
    const { cache, memory } = await openInCgroup();
    cache.configure({ keepFreeBytes: 90 * MIB });
    expect(cache.pool().targetBytes).toBe(6 * MIB);
    await expectFailure(() => cache.configure({ keepFreeBytes: -1 }), 'invalid_argument', 'keepFreeBytes');
    Object.assign(memory, { readings: 0, roomBytes: -KEEP_FREE_BYTES });
    cache.configure({ keepFreeBytes: 0 });
    await bench.tick(cache);
    expect(cache.pool()).toMatchObject({ targetBytes: 256 * MIB, shortage: null });
    expect(memory.readings).toBe(0);
  });
});
