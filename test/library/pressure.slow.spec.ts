import { setImmediate } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { builtInDrivers } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE, type Device } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectPages, fill, fillUp, flagsOf, MIB, pagesOf, until } from './bench.js';

const bench = new Bench();
const text = makePages(2, 2048, 'text');
const noise = makePages(1, 1024, 'noise');
const OFF = { recompression: { automatic: false } };
const drivers = builtInDrivers.map((driver) => [driver.type, driver] as const);

const marks = async (device: Device, flag: string) =>
  (await flagsOf(device)).map((flags) => (flags.includes(flag) ? flag : '.')).join('');

describe('near a limit', () => {
  it.each(['pool', 'cgroup', 'device'])(
    'of the %s, the oldest pages are recompressed and none goes to disk',
    async (kind) => {
      const { cache, device } = await bench.open({}, { backing: bench.swapfile(), cgroup: '/a' });
      const neighbour = await addDevice(cache, { name: 'neighbour' });
      await fill(neighbour, 0, pagesOf(text, 0, 16));
      await fill(device, 0, pagesOf(text, 0, 1000));
      const { poolBytes, compressedBytes } = cache.stats();
      if (kind === 'pool') cache.configure({ maxBytes: Math.ceil(poolBytes * 1.1) });
      if (kind === 'cgroup') cache.setCgroup('/a', { zswapMax: Math.ceil(compressedBytes * 1.1) });
      if (kind === 'device') device.configure({ memLimitBytes: Math.ceil(compressedBytes * 1.1) });
      await bench.tick(cache);

      expect(await marks(device, 'r')).toMatch(/^r{100,}\.{100,}$/);
      expect(await marks(neighbour, 'r')).not.toContain('r');
      const { backingPages, tiers, recompression } = cache.stats();
      expect([backingPages, tiers.cold]).toEqual([0, recompression.recompressedPages]);
      await expectPages(device, 0, pagesOf(text, 0, 1000));
    },
  );

  it('nothing is recompressed without `automatic`, nor in an ample pool', async () => {
    for (const options of [{ maxBytes: MIB, ...OFF }, { maxBytes: 64 * MIB }]) {
      const { cache, device } = await bench.open(options, { backing: bench.swapfile(`${options.maxBytes}`) });
      await fill(device, 0, text);
      await bench.tick(cache);
      expect(cache.stats().recompression.recompressedPages).toBe(0);
    }
  });

  it('pages that were recompressed quickly are grouped once they are idle', async () => {
    const { cache, device } = await bench.open({ maxBytes: MIB });
    const { storedPages } = await fillUp(device, text);
    await bench.tick(cache, 200);
    expect(cache.stats().recompression.groups).toBeGreaterThan(storedPages / 13);
    await expectPages(device, 0, pagesOf(text, 0, storedPages));
  });
});

describe('a store at a limit', () => {
  it.each([false, true])('finds the room that recompression makes (stores may wait: %s)', async (storesMayWait) => {
    const plain = await fillUp((await bench.open({ maxBytes: MIB, ...OFF })).device, text);
    const { cache, device } = await bench.open({ maxBytes: MIB, storesMayWait });
    const { storedPages, reason } = await fillUp(device, text);
    expect([storedPages > plain.storedPages * 1.5, reason]).toEqual([true, 'pool_limit']);
    expect(cache.stats().refusals.pool_limit).toBe(1);
    await expectPages(device, 0, pagesOf(text, 0, storedPages));
  });

  it('is answered in its call if no device has a backing store', async () => {
    const { device } = await bench.open({ maxBytes: MIB });
    const results = Array.from({ length: 2048 }, (_, slot) => device.store(slot, pagesOf(text, slot)));
    expect(new Set(results.map((result) => result && (result['reason'] ?? 'a promise')))).toEqual(
      new Set([undefined, 'pool_limit']),
    );
  });

  it.each([0, 700])(
    'waits %d ms for the oldest pages to go, so that a burst leaves the newest in RAM',
    async (slowMs) => {
      const { cache, device } = await bench.open({ maxBytes: MIB / 2 }, { backing: bench.swapfile() });
      const resume = bench.hang('test', 'write');
      void until(() => device.stats().waitingRequests > 0).then(() => setTimeout(resume, slowMs));
      const pages = pagesOf(text, 0, 1000);
      await Promise.all(Array.from({ length: 250 }, (_, at) => device.store(at * 4, pagesOf(pages, at * 4, 4))));
      await bench.tick(cache);
      const places = await marks(device, 'w');
      expect([places.slice(0, 200), cache.stats().counters.pswpout]).toEqual(['w'.repeat(200), 0]);
      expect(places.slice(-200).replaceAll('.', '').length).toBeLessThan(20);
      await expectPages(device, 0, pages);
    },
  );

  it('sends pages that will not shrink to disk before older ones that do', async () => {
    const { cache, device } = await bench.open({ maxBytes: MIB }, { backing: bench.swapfile() });
    await fill(device, 0, pagesOf(text, 0, 320));
    await fill(device, 320, pagesOf(noise, 0, 480));
    await bench.tick(cache);
    expect(await marks(device, 'w')).toMatch(/^\.{320}w{200,}\.+$/);
  });

  it.each([0, 700])(
    'of a tenant without a backing store waits for a flooder, whose disk takes %d ms',
    async (slowMs) => {
      const { cache, device } = await bench.open({ maxBytes: MIB }, { backing: bench.swapfile(), cgroup: '/flood' });
      const modest = await addDevice(cache, { name: 'modest', cgroup: '/modest' });
      setTimeout(bench.hang('test', 'write'), slowMs);
      let isDone = false;
      const flood = async (first: number) => {
        while (!isDone) await fill(device, first, noise).then(() => setImmediate());
      };
      const flooding = Promise.all([0, 1024, 2048].map(flood));
      await until(() => cache.stats().counters.pool_limit_hit > 0);
      const refusals = [];
      for (let count = 0; count < 200; count++, await setImmediate()) {
        refusals.push(await modest.store(count % 12, pagesOf(noise, count)));
      }
      isDone = true;
      await flooding;
      expect(refusals.filter(Boolean)).toEqual([]);
    },
  );

  it('is refused after ten seconds if the disk that it waits for hangs', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    const modest = await addDevice(cache, { name: 'modest' });
    await fill(device, 0, noise);
    bench.hang('test', 'write');
    cache.configure({ maxBytes: MIB });
    expect(await bench.hurry(Promise.resolve(modest.store(0, pagesOf(noise, 0))))).toMatchObject({
      reason: 'pool_limit',
    });
  });
});

describe.each(drivers)('a full pool of %s', (type, driver) => {
  const options = { driver, driverOptions: type === 'fixed' ? { blockSize: 2048 } : {}, maxBytes: 2 * MIB, ...OFF };
  const shuffled = (count: number) => {
    const random = new SeededRandom(1);
    return Array.from({ length: count }, (_, slot) => [random.below(1e9), slot])
      .sort((a, b) => a[0] - b[0])
      .map(([, slot]) => slot);
  };

  it('takes a store that fits a gap, and is not full once a fifth is trimmed', async () => {
    const { cache, device } = await bench.open(options);
    const { storedPages } = await fillUp(device, text);
    const trimmed = shuffled(storedPages).slice(0, storedPages / 5);
    await device.invalidate(trimmed[0]);
    expect(await device.store(trimmed[0], pagesOf(text, trimmed[0]))).toBeUndefined();
    for (const slot of trimmed) await device.invalidate(slot);
    expect(cache.pool().full).toBe(false);
    for (const slot of trimmed.slice(0, trimmed.length / 2)) {
      expect(await device.store(slot, pagesOf(text, slot))).toBeUndefined();
    }
  });

  it('writes back about a tenth when it is hit once', async () => {
    const { cache, device } = await bench.open(options, { backing: bench.swapfile() });
    const random = new SeededRandom(1);
    let slot = 0;
    // Reads keep the order of the LRU from being that of the memory.
    for (; !cache.pool().full; slot++) {
      await device.store(slot, pagesOf(text, slot));
      await device.load(random.below(slot + 1), Buffer.alloc(PAGE_SIZE));
    }
    for (let ticks = 0; ticks < 3; ticks++) await bench.tick(cache);
    expect(cache.stats().backingPages / slot).toBeCloseTo(0.1, 1);
    expect(cache.pool().full).toBe(false);
  });
});
