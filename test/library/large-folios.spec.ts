import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { fixed } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, MIB, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const [old, fresh, noise] = [makePages(1, 512, 'text'), makePages(2, 512, 'text'), makePages(3, 512, 'noise')];

describe('a folio that is stored in turns', () => {
  it('lets other slots be read meanwhile, and its own only when it is whole', async () => {
    const { cache, device } = await bench.open();
    await fill(device, 0, Buffer.concat([old, old]));
    const storing = device.storeInTurns(0, fresh);
    while (cache.stats().storedPages === 1024) await setImmediate();
    expect(cache.stats().storedPages).toBeLessThan(1024 + 512);

    const page = zeros(1);
    expect(device.load(512, page)).toBeUndefined();
    expect(page.equals(pagesOf(old, 0))).toBe(true);
    await expectPages(device, 0, fresh);
    expect(await storing).toBeUndefined();
    expect(cache.stats().storedPages).toBe(1024);
  });

  it('leaves the old pages and charges if the driver runs out half way', async () => {
    const { cache, device } = await bench.open({ driver: fixed, driverOptions: { blockCount: 800 } });
    await fill(device, 0, old);
    const { compressedBytes } = cache.stats();
    expect(await device.storeInTurns(0, fresh)).toMatchObject({ reason: 'alloc_fail' });
    await expectPages(device, 0, old);
    expect(cache.stats()).toMatchObject({ storedPages: 512, compressedBytes, counters: { reject_alloc_fail: 1 } });
  });

  it('overshoots a limit by no more than itself, whatever other devices store meanwhile', async () => {
    const cache = bench.cache();
    cache.setCgroup('/', { zswapMax: MIB });
    const devices = await Promise.all(['a', 'b', 'c', 'd'].map((name) => addDevice(cache, { name })));
    const results = await Promise.all(devices.map((device) => device.storeInTurns(0, noise)));
    expect(cache.cgroup('/').zswapCurrent).toBe(512 * PAGE_SIZE);
    expect(results.map((refusal) => refusal?.reason).sort()).toEqual([...Array(3).fill('cgroup_limit'), undefined]);
  });

  it('goes to the backing store when RAM is full', async () => {
    const { cache, device } = await bench.open({ maxBytes: 0 }, { backing: bench.swapfile() });
    expect(await device.storeInTurns(0, fresh)).toBeUndefined();
    expect(cache.stats()).toMatchObject({ storedPages: 0, backingPages: 512 });
    await expectPages(device, 0, fresh);
  });
});
