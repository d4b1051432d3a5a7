import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { kvec } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import {
  addDevice,
  Bench,
  expectFailure,
  expectPages,
  fill,
  fillUp,
  flagsOf,
  KIB,
  MIB,
  pagesOf,
  until,
  zeros,
} from './bench.js';

const bench = new Bench();
const noise = makePages(1, 256, 'noise');
const text = makePages(2, 256, 'text');
const FOLIO_BYTES = 2 * MIB;

describe("the pool's limit", () => {
  it('refuses stores from when it is reached until the pool has shrunk to the threshold', async () => {
    const { cache, device } = await bench.open({ maxBytes: 100 * PAGE_SIZE, acceptThresholdPercent: 80 });
    expect(await fillUp(device, noise)).toMatchObject({ storedPages: 100, reason: 'pool_limit' });
    await device.invalidate(0, 19);
    expect(device.store(0, pagesOf(noise, 0))).toMatchObject({ reason: 'pool_limit' });
    await device.invalidate(19);
    expect(device.store(0, pagesOf(noise, 0))).toBeUndefined();
    expect(cache.stats()).toMatchObject({ counters: { pool_limit_hit: 1 }, failedStores: { pool_limit: 2 } });

    expect(cache.pool().peakBytes).toBe(100 * PAGE_SIZE);
    cache.resetPeak();
    expect(cache.pool().peakBytes).toBe(81 * PAGE_SIZE);
  });

  it('keeps the old page when it refuses a new one, and lets trims and zeros pass', async () => {
    const { device } = await bench.open({ maxBytes: 8 * PAGE_SIZE });
    await fill(device, 0, pagesOf(noise, 0, 16));
    expect(device.store(0, pagesOf(text, 0))).toMatchObject({ reason: 'pool_limit' });
    expect(device.store(1, zeros(1))).toBeUndefined();
    expect(device.zero(2 * PAGE_SIZE, PAGE_SIZE + 10)).toBeUndefined();
    await expectPages(device, 0, Buffer.from(pagesOf(noise, 0, 16)).fill(0, PAGE_SIZE, 3 * PAGE_SIZE + 10));
  });

  it('is not overshot by more than a folio when zeros part duplicates from their twins', async () => {
    const { cache, device } = await bench.open({ dedup: true });
    for (let slot = 0; slot < 1024; slot++) await device.store(slot, pagesOf(noise, 0));
    cache.configure({ maxBytes: PAGE_SIZE });
    let wipedPages = 0;
    while (wipedPages < 1024 && !(await device.zero(wipedPages * (PAGE_SIZE + 2), 2))) wipedPages++;
    expect(wipedPages).toBeGreaterThan(400);
    expect(cache.pool().peakBytes).toBeLessThanOrEqual(PAGE_SIZE + FOLIO_BYTES);
  });

  it('is not overshot by more than a folio when recompression leaves gaps', async () => {
    const { cache, device } = await bench.open({ driver: kvec, recompression: { codecs: [{ algo: 'lz4' }] } });
    // Small pages that stay hot hold on to every page of the pool.
    const other = await addDevice(cache, { name: 'other' });
    for (let slot = 0; slot < 3000; slot++) {
      const page = zeros(1).fill(noise.subarray((slot % 900) * 1100), 0, 1100);
      for (const target of [device, other]) await target.store(slot, page);
    }
    const maxBytes = cache.stats().poolBytes;
    cache.configure({ maxBytes });
    const { recompressedPages } = await device.recompress();
    expect([recompressedPages > 0, recompressedPages < 3000]).toEqual([true, true]);
    expect(cache.stats().poolBytes).toBeLessThanOrEqual(maxBytes + FOLIO_BYTES);
  });

  it('is met by writeback when it is lowered', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    await fill(device, 0, noise);
    cache.configure({ maxBytes: 100 * PAGE_SIZE });
    await bench.tick(cache);
    expect(cache.stats()).toMatchObject({ storedPages: 90, backingPages: 166, counters: { written_back_pages: 166 } });
    await expectPages(device, 0, noise);
  });

  it('takes from the cgroup that holds the most', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup: '/flood' });
    cache.setCgroup('/modest');
    await fill(device, 1000, pagesOf(noise, 0, 16), '/modest');
    await fill(device, 0, noise);
    cache.configure({ maxBytes: 100 * PAGE_SIZE });
    await bench.tick(cache);
    expect(cache.cgroup('/modest').stat.zswpwb).toBe(0);
    expect(cache.pool().full).toBe(false);
  });
});

describe('writeback', () => {
  it('takes the oldest pages, and gives one that was read a second chance', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    await fill(device, 0, pagesOf(noise, 0, 4));
    await device.load(0, zeros(1));
    const inBacking = async () => (await flagsOf(device)).map((flags) => flags[1]).join('');
    await cache.reclaim('/', 2 * PAGE_SIZE);
    expect(await inBacking()).toBe('.ww.');
    await cache.reclaim('/', PAGE_SIZE);
    expect(await inBacking()).toBe('.www');
  });

  it('is not held off by a client that keeps reading', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    await fill(device, 0, pagesOf(noise, 0, 4));
    let isDone = false;
    void cache.reclaim('/', PAGE_SIZE).then(() => (isDone = true));
    for (let reads = 0; reads < 1e6 && !isDone; reads++) await Promise.all([device.load(0, zeros(4)), setImmediate()]);
    expect(isDone).toBe(true);
  });
});

describe('a cgroup', () => {
  it('is charged for its subtree, and counts pages in and out', async () => {
    const { cache, device } = await bench.open({}, { cgroup: '/vms/a' });
    await fill(device, 0, text);
    await expectPages(device, 0, pagesOf(text, 0, 10));
    const stat = { zswapped: text.length, zswpout: 256, zswpin: 10, zswpwb: 0 };
    const expected = { zswapCurrent: cache.stats().compressedBytes, stat };
    expect(cache.cgroups()).toMatchObject([expected, expected, expected]);
  });

  it('with a limit of 0 sends everything to the backing store', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup: '/a' });
    cache.setCgroup('/a', { zswapMax: 0 });
    await fill(device, 0, text);
    await expectPages(device, 0, text);
    const stat = { zswpout: 0, pswpout: 256, pswpin: 256, refusals: 16 };
    expect(cache.cgroup('/a')).toMatchObject({ zswapCurrent: 0, stat });
  });

  it.each([
    [true, '/a'],
    [true, '/a/child'],
    [false, '/a'],
    [false, '/a/child'],
  ])('with writeback %s in /a, decides whether %s shrinks to a lower limit', async (writeback, cgroup) => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup });
    cache.setCgroup('/a', { writeback });
    await fill(device, 0, text);
    const zswapMax = Math.floor(cache.cgroup(cgroup).zswapCurrent / 2);
    cache.setCgroup(cgroup, { zswapMax });
    await bench.tick(cache);
    const { zswapCurrent, effectiveWriteback, stat } = cache.cgroup(cgroup);
    expect([effectiveWriteback, stat.zswpwb > 0, zswapCurrent < zswapMax]).toEqual([writeback, writeback, writeback]);
    expect((await cache.reclaim(cgroup, Infinity)).reclaimedBytes).toBe(writeback ? zswapCurrent : 0);
    await expectPages(device, 0, text);
  });

  it('that may not write back has its stores refused at its limit', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup: '/a' });
    cache.setCgroup('/a', { zswapMax: 40 * KIB, writeback: false });
    const message = expect.stringContaining('writeback is off for cgroup /a');
    expect(await fillUp(device, noise)).toEqual({ storedPages: 10, reason: 'cgroup_limit', message });
  });

  it("never pays for a sibling's pressure", async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    cache.setCgroup('/quiet');
    cache.setCgroup('/tight', { zswapMax: 64 * KIB });
    await fill(device, 1000, text, '/quiet');
    await fill(device, 0, text, '/tight');
    await bench.tick(cache);
    expect(cache.cgroup('/tight').stat.zswpwb).toBeGreaterThan(0);
    expect(cache.cgroup('/quiet').stat).toMatchObject({ zswpwb: 0, zswapped: text.length });
  });

  it('at its limit refuses for its descendants, and reclaims from all of them', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    for (const [index, path] of ['/p/a', '/p/b'].entries()) {
      cache.setCgroup(path);
      await fill(device, index * 1000, noise, path);
    }
    cache.setCgroup('/p', { zswapMax: 100 * PAGE_SIZE });
    const resume = bench.hang('test', 'write');
    const storing = fill(device, 2000, pagesOf(noise, 0), '/p/a');
    await until(() => cache.cgroup('/p').stat.refusals === 1);
    resume();
    await storing;
    await bench.tick(cache);
    await bench.tick(cache);
    expect(cache.cgroup('/p').zswapCurrent).toBe(90 * PAGE_SIZE);
    for (const path of ['/p/a', '/p/b']) expect(cache.cgroup(path).stat.zswpwb).toBeGreaterThan(0);
  });

  it('leaves its pages to its parent when it is removed', async () => {
    const { cache, device } = await bench.open({}, { cgroup: '/p' });
    cache.setCgroup('/p/a');
    await fill(device, 0, noise, '/p/a');
    await expectFailure(() => cache.removeCgroup('/p'), 'in_use');
    cache.removeCgroup('/p/a');
    expect(cache.cgroup('/p')).toMatchObject({ zswapCurrent: noise.length, stat: { zswpout: 256 } });
    await device.invalidate(0, 256);
    expect(cache.cgroups().map(({ zswapCurrent }) => zswapCurrent)).toEqual([0, 0]);
  });
});

describe("a cgroup's name", () => {
  it.each(['/machine.slice/machine-qemu\\x2d1\\x2dweb.scope', `/${'a\\x2d'.repeat(51)}`])(
    "may have systemd's escapes, also over a restart: %s",
    async (path) => {
      const options = { cgroup: path, stateFile: bench.path('state') };
      const first = await bench.open({}, options);
      await fill(first.device, 0, noise);
      await first.cache.close();
      expect((await bench.open({}, options)).cache.cgroup(path).zswapCurrent).toBe(noise.length);
    },
  );

  it.each(['/a\\b', '/a\\x2', '/..', '/a b', `/${'a'.repeat(256)}`, `/${'a'.repeat(255)}`.repeat(9)])(
    'is refused if it is like %s',
    (path) => expectFailure(() => bench.cache().setCgroup(path), 'invalid_argument', /cgroup's path/),
  );
});
