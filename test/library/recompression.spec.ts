import { describe, expect, it } from '@jest/globals';
import { builtInDrivers } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, flagsOf, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const text = makePages(1, 48, 'text');
const mixed = makePages(1, 120);
const noise = makePages(2, 4, 'noise');

async function openWith(pages: Buffer, options = {}, deviceOptions = {}) {
  const opened = await bench.open(options, deviceOptions);
  await fill(opened.device, 0, pages);
  return opened;
}

describe('recompression', () => {
  it.each(builtInDrivers)('saves memory in $type, and reports how much', async (driver) => {
    const pages = mixed;
    const { cache, device } = await openWith(pages, { driver });
    const before = cache.stats();
    const { savedBytes } = await device.recompress();
    await cache.compact();
    expect(savedBytes).toBeGreaterThan(before.compressedBytes / 4);
    expect(cache.stats()).toMatchObject({
      compressedBytes: before.compressedBytes - savedBytes,
      recompression: { savedBytes },
    });
    // The other drivers keep the gaps for later pages.
    if (driver.compact) expect(cache.stats().poolBytes).toBeLessThan(before.poolBytes);
    await expectPages(device, 0, pages);
  });

  it.each([
    [{ type: 'idle' }, 40, 36],
    [{ type: 'huge' }, 4, 0],
    [{ thresholdBytes: 4000 }, 4, 0],
    [{ maxPages: 5 }, 5, 5],
    [{ algo: 'deflate' }, 52, 48],
  ])('with %j examines %i pages, and gains on %i', async (options, examinedPages, recompressedPages) => {
    const { device } = await openWith(Buffer.concat([text, noise]));
    await device.markIdle();
    await device.load(0, zeros(12));
    expect(await device.recompress(options as object)).toMatchObject({ examinedPages, recompressedPages });
  });

  it('tries each priority once', async () => {
    const codecs = [{ algo: 'lz4' }, { algo: 'deflate' }];
    const { device } = await openWith(text, { recompression: { codecs } });
    const counts = [];
    for (const priority of [1, 1, 2, 1, 2]) counts.push((await device.recompress({ priority })).recompressedPages);
    expect(counts).toEqual([48, 0, 48, 0, 0]);
    await expectFailure(() => device.recompress({ priority: 3 }), 'invalid_argument', /1: lz4, 2: deflate/);
    await expectPages(device, 0, text);
  });

  it('marks hopeless pages, and leaves them alone until they are rewritten', async () => {
    const { device } = await openWith(noise);
    expect(await device.recompress()).toMatchObject({ hopelessPages: 4, savedBytes: 0 });
    expect(await flagsOf(device)).toEqual(Array(4).fill('..h..n'));
    await device.store(0, pagesOf(text, 0));
    expect(await device.recompress()).toMatchObject({ examinedPages: 1, recompressedPages: 1 });
  });

  it.each([
    [{ compressor: 'deflate', recompression: { codecs: [{ algo: 'lz4' }] } }, 1],
    [{ recompression: { codecs: [{ algo: 'deflate' }, { algo: 'deflate', level: 3 }] } }, 1],
    [{ recompression: { codecs: [{ algo: 'lz4', level: 1 }], groupPages: 1 } }, 1],
    [{ recompression: { codecs: [{ algo: 'lz4', level: 1 }, { algo: 'deflate' }] } }, 0],
  ])('with %j warns of %i codecs that can gain nothing', (options, count) => {
    bench.cache(options as object);
    expect(bench.logs.filter((line) => line.includes('next to nothing'))).toHaveLength(count);
  });

  it.each([true, false])('runs by itself on idle pages if it is automatic (%s)', async (automatic) => {
    const { cache, device } = await openWith(text, { recompression: { automatic } });
    await bench.tick(cache, 100);
    await device.load(0, zeros(12));
    await bench.tick(cache, 100);
    expect(cache.stats().tiers.cold).toBe(automatic ? 36 : 0);
  });

  it('sleeps off its CPU time when it runs by itself, and not on command', async () => {
    const { cache, device } = await openWith(Buffer.concat([text, text, text]), { recompression: { cpuPercent: 5 } });
    await bench.tick(cache, 200);
    const { sleptMs } = bench;
    const cpuMs = cache.stats().recompression.cpuSeconds * 1000;
    expect(cpuMs).toBeGreaterThan(0);
    // The figure is rounded to a millisecond, and the last 10 ms may still be owed.
    expect(sleptMs).toBeGreaterThan((cpuMs - 0.5) * 19 - 10);
    await fill(device, 0, text);
    await device.recompress();
    expect(bench.sleptMs).toBe(sleptMs);
  });
});

describe('a cold group', () => {
  async function openCold(deviceOptions = {}) {
    const opened = await openWith(text, {}, deviceOptions);
    await opened.device.recompress();
    expect(opened.cache.stats().recompression.groups).toBe(4);
    return opened;
  }

  it('is decompressed once for all its pages', async () => {
    const { cache, device } = await openCold();
    for (let slot = 0; slot < 48; slot++) await expectPages(device, slot, pagesOf(text, slot));
    expect(cache.stats().counters.group_decompressions).toBe(4);
  });

  it('never mixes cgroups', async () => {
    const { cache, device } = await bench.open({}, { cgroup: '/a' });
    cache.setCgroup('/b');
    for (let slot = 0; slot < 12; slot++) await device.store(slot, pagesOf(text, slot), slot % 2 ? '/a' : '/b');
    await device.recompress();
    expect(cache.stats().recompression.groups).toBe(2);
  });

  it('lets its pages be overwritten, trimmed and written back, and goes with the last', async () => {
    const { cache, device } = await openCold({ backing: bench.swapfile() });
    await device.store(0, noise);
    await device.invalidate(4, 4);
    await device.writeback({ firstSlot: 8, slotCount: 3 });
    expect(cache.stats().recompression).toMatchObject({ groups: 4, deadPages: 11 });
    await expectPages(device, 0, Buffer.concat([noise, zeros(4), pagesOf(text, 8, 40)]));
    await device.invalidate(11, 37);
    expect(cache.stats()).toMatchObject({ compressedBytes: 4 * PAGE_SIZE, recompression: { groups: 0, deadPages: 0 } });
    expect(cache.cgroup('/').zswapCurrent).toBe(4 * PAGE_SIZE);
  });

  it('is repacked by itself once a quarter is dead', async () => {
    const { cache, device } = await openCold();
    const { compressedBytes } = cache.stats();
    const expected = Buffer.from(text);
    for (let slot = 0; slot < 48; slot += 2) {
      await device.invalidate(slot);
      pagesOf(expected, slot).fill(0);
    }
    await bench.tick(cache);
    expect(cache.stats().recompression).toMatchObject({ groups: 2, deadPages: 0 });
    expect(cache.stats().compressedBytes).toBeLessThan(compressedBytes * 0.6);
    await expectPages(device, 0, expected);
  });

  it('survives a restart', async () => {
    const stateFile = bench.path('state');
    const first = await openCold({ stateFile });
    await first.device.invalidate(0);
    const { compressedBytes } = first.cache.stats();
    await first.cache.close();
    const { cache, device } = await bench.open({}, { stateFile });
    expect(cache.stats()).toMatchObject({ compressedBytes, recompression: { groups: 4, deadPages: 1 } });
    await expectPages(device, 1, pagesOf(text, 1, 47));
  });

  it('gives up a page that is read again and again, but not for a sweep', async () => {
    const pages = makePages(1, 72, 'text');
    const { cache, device } = await openWith(pages);
    await device.recompress();
    await expectPages(device, 0, pages);
    await expectPages(device, 0, pages);
    expect(cache.stats().tiers.hot).toBe(0);
    for (let round = 0; round < 3; round++) for (let slot = 5; slot < 72; slot += 12) await device.load(slot, zeros(1));
    expect(cache.stats()).toMatchObject({ tiers: { hot: 6 }, counters: { pages_promoted: 6 } });
    await expectPages(device, 0, pages);
  });
});

describe('a page is hopeless only if it cannot shrink', () => {
  it.each([1, 12])('and not for missing a threshold, in groups of %i', async (groupPages) => {
    const { device } = await bench.open({ recompression: { groupPages } });
    await fill(device, 0, makePages(1, 240, 'text'));
    await fill(device, 240, makePages(1, 10, 'noise'));
    expect(await device.recompress({ thresholdBytes: 20 })).toMatchObject({ recompressedPages: 0, hopelessPages: 10 });
    expect(await device.recompress()).toMatchObject({ recompressedPages: 240, hopelessPages: 0 });
  });

  it('and not for being tried without the rest of its group', async () => {
    const codecs = [{ algo: 'lz4' }, { algo: 'zstd' }] as const;
    const { device } = await bench.open({ recompression: { codecs } });
    await fill(device, 0, makePages(1, 12, 'text'));
    await device.recompress({ priority: 1 });
    expect(await device.recompress({ maxPages: 5 })).toMatchObject({ examinedPages: 5, hopelessPages: 0 });
    expect(await device.recompress()).toMatchObject({ recompressedPages: 12 });
  });
});
