import { mkdirSync, statSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE, type Device, type Zswap } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, flagsOf, MIB, pagesOf } from './bench.js';

const bench = new Bench();
const text = makePages(1, 120, 'text');
const savedBytesOf = (name: string) => statSync(bench.path(name)).size;
const deviceIn = (cache: Zswap, name: string, options = {}) =>
  addDevice(cache, { name, stateFile: bench.path(name), ...options });

describe('equal pages', () => {
  const equal = Buffer.alloc(4 * MIB, makePages(2, 1, 'noise'));

  it.each([true, false])('are saved once, and come back shared with dedup: %s', async (dedup) => {
    const first = bench.cache({ dedup: true });
    await fill(await deviceIn(first, 'one'), 0, equal);
    await first.close();
    expect(savedBytesOf('one')).toBeLessThan(equal.length / 100);

    const cache = bench.cache({ dedup });
    await expectPages(await deviceIn(cache, 'one'), 0, equal);
    expect(cache.stats().compressedBytes).toBe(PAGE_SIZE);
  });

  it('that an image lacks are saved once', async () => {
    const options = { backing: bench.image(), sizeBytes: equal.length };
    const first = bench.cache({ dedup: true });
    await fill(await deviceIn(first, 'one', options), 0, equal);
    bench.hang('one', 'write');
    await bench.hurry(first.close());
    expect(savedBytesOf('one')).toBeGreaterThan(PAGE_SIZE);
    expect(savedBytesOf('one')).toBeLessThan(equal.length / 100);
    bench.hang('one');
    await expectPages(await deviceIn(bench.cache(), 'one', options), 0, equal);
  });

  it.each([1, 12])('come back as dense as they were, over two devices, in groups of %i', async (groupPages) => {
    const options = { dedup: true, recompression: { groupPages } };
    const twice = Buffer.concat([text, text]);
    const first = bench.cache(options);
    for (const name of ['one', 'two']) await fill(await deviceIn(first, name), 0, twice);
    await first.device('one').recompress();
    const [{ compressedBytes, tiers }, flags] = [first.stats(), await flagsOf(first.device('two'))];
    await first.close();
    expect(savedBytesOf('two')).toBeLessThan(compressedBytes + 2 * 120 * 25);

    const cache = bench.cache(options);
    for (const name of ['two', 'one']) await deviceIn(cache, name);
    expect(cache.stats()).toMatchObject({ compressedBytes, tiers });
    expect(await flagsOf(cache.device('two'))).toEqual(flags);
    for (const device of cache.devices()) await expectPages(device, 0, twice);
  });

  it('are no longer shared between cgroups once dedup is not global', async () => {
    const first = bench.cache({ dedup: 'global' });
    const device = await deviceIn(first, 'one');
    for (const [index, path] of ['/a', '/b'].entries()) {
      first.setCgroup(path);
      await fill(device, index * 120, text, path);
    }
    const { compressedBytes } = first.stats();
    await first.close();

    const cache = bench.cache({ dedup: true });
    for (const path of ['/a', '/b']) cache.setCgroup(path);
    await expectPages(await deviceIn(cache, 'one'), 0, Buffer.concat([text, text]));
    expect(['/a', '/b'].map((path) => cache.cgroup(path).zswapCurrent)).toEqual([compressedBytes, compressedBytes]);
  });

  it("take no other device's cold group into their file", async () => {
    const first = bench.cache({ dedup: 'global' });
    await fill(await deviceIn(first, 'one', { cgroup: '/a' }), 0, text);
    await first.device('one').recompress();
    await fill(await deviceIn(first, 'two', { cgroup: '/b' }), 0, pagesOf(text, 5));
    await first.close();
    expect(savedBytesOf('two')).toBeLessThan(PAGE_SIZE);
    await expectPages(await deviceIn(bench.cache(), 'two'), 0, pagesOf(text, 5));
  });
});

describe.each([
  ['a stop', false],
  ['a kill', true],
])('after %s', (_, staysInMemory) => {
  async function restarted(dedup: boolean, use: (device: Device) => Promise<void>) {
    mkdirSync(bench.path('run'));
    const open = () =>
      bench.open(
        { dedup, ...(staysInMemory && { sharedMemory: bench.tmpfs, instanceId: 'test' }) },
        { stateFile: bench.path('run/state'), backing: bench.swapfile() },
      );
    const first = await open();
    await use(first.device);
    await first.cache.close({ staysInMemory });
    return open();
  }

  it.each([
    ['hot', false, false],
    ['cold', false, true],
    ['shared', true, false],
  ])('the %s pages that were read last are the last to go', async (_kind, dedup, isCold) => {
    const { cache, device } = await restarted(dedup, async (before) => {
      await fill(before, 0, text);
      if (dedup) await fill(before, 120, pagesOf(text, 0, 24));
      if (isCold) await before.recompress();
      await expectPages(before, 0, pagesOf(text, 0, 24));
    });
    const { writtenPages } = await cache.reclaim('/', Math.floor(cache.stats().compressedBytes / 2));
    expect(writtenPages).toBeGreaterThan(40);
    expect((await flagsOf(device)).slice(0, 24).filter((flags) => flags.includes('w'))).toEqual([]);
  });
});
