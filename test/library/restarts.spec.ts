import { cpSync, existsSync, mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { builtInDrivers } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, KIB, MIB, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 200);

/** Copies the files of a running device, as a crash would leave them. */
function crash(options = {}) {
  cpSync(bench.path('run'), bench.path('crashed'), { recursive: true });
  return { stateFile: bench.path('crashed/state'), ...options };
}

describe('after a restart', () => {
  it.each(builtInDrivers)('$type and another compressor have every page, wherever it was', async (driver) => {
    const options = { stateFile: bench.path('state'), backing: bench.swapfile(), cgroup: '/a' };
    const first = await bench.open({}, options);
    await fill(first.device, 0, pages);
    await first.device.writeback({ slotCount: 50 });
    await first.device.recompress({ maxPages: 60 });
    const [{ tiers }, { zswapCurrent }] = [first.cache.stats(), first.cache.cgroup('/a')];
    expect([tiers.sameFilled, tiers.hot, tiers.cold, tiers.backing]).not.toContain(0);
    await first.cache.close();
    expect(statSync(options.stateFile).mode & 0o777).toBe(0o600);

    const { cache, device } = await bench.open({ driver, compressor: 'deflate' }, options);
    expect([cache.stats().tiers, cache.cgroup('/a').zswapCurrent]).toEqual([tiers, zswapCurrent]);
    await expectPages(device, 0, pages);
  });

  it('a smaller pool takes every page, and writes back only once all are there', async () => {
    const options = { stateFile: bench.path('state'), backing: bench.swapfile() };
    const noise = Buffer.alloc(4 * MIB, makePages(2, 33, 'noise'));
    const first = await bench.open({}, options);
    await fill(first.device, 0, noise);
    await first.device.writeback({ slotCount: 200 });
    await first.cache.close();

    const cache = bench.cache({ maxBytes: 64 * KIB });
    const ticking = setInterval(() => cache.tick(), 0);
    const device = await addDevice(cache, options).finally(() => clearInterval(ticking));
    expect(cache.stats().counters.written_back_pages).toBe(0);
    await bench.tick(cache);
    expect(cache.stats().poolBytes).toBeLessThan(64 * KIB);
    await expectPages(device, 0, noise);
  });

  it('the writeback budget is as spent as it was', async () => {
    const options = { stateFile: bench.path('state'), backing: bench.swapfile(), writebackBudgetBytes: 10 * PAGE_SIZE };
    const { cache, device } = await bench.open({}, options);
    await fill(device, 0, makePages(1, 4, 'text'));
    await device.writeback();
    await cache.close();
    expect((await bench.open({}, options)).device.stats().writebackBudgetLeftBytes).toBe(6 * PAGE_SIZE);
  });

  it('the pages of a swap file that was deleted in use are there too', async () => {
    const options = { stateFile: bench.path('state'), backing: bench.swapfile() };
    const { cache, device } = await bench.open({ maxBytes: 0 }, options);
    await fill(device, 0, pages);
    rmSync(options.backing.path);
    await cache.close();
    await expectPages((await bench.open({}, options)).device, 0, pages);
  });

  it.each([
    ['is smaller', { sizeBytes: 100 * PAGE_SIZE }, /past the device's new size/],
    ['has no swap file', { backing: undefined }, /of type swapfile/],
  ])('a device that %s now is refused, and its pages are kept', async (_, change, message) => {
    const options = { stateFile: bench.path('state'), backing: bench.swapfile() };
    const first = await bench.open({}, options);
    await fill(first.device, 0, pages);
    await first.device.writeback({ slotCount: 10 });
    await first.cache.close();

    const cache = bench.cache();
    await expectFailure(() => addDevice(cache, { ...options, ...change }), 'bad_state_file', message);
    expect(cache.stats()).toMatchObject({ storedPages: 0, poolBytes: 0 });
    await expectPages(await addDevice(cache, options), 0, pages);
  });
});

describe('closing', () => {
  it('fails loudly if the pages cannot be saved', async () => {
    const { cache, device } = await bench.open({}, { stateFile: bench.path('state') });
    await fill(device, 0, pages);
    mkdirSync(bench.path('state.draft'));
    await expectFailure(() => cache.close(), 'save_failed', /Cannot save .*state/);
    await expectFailure(() => device.load(0, zeros(1)), 'closed');
    expect(device.stats().poolBytes).toBe(0);
  });

  it('leaves nothing of a device that was removed', async () => {
    const { cache, device } = await bench.open({}, { stateFile: bench.path('state'), backing: bench.swapfile() });
    await fill(device, 0, pages);
    await cache.removeDevice('test');
    expect(cache.stats()).toMatchObject({ storedPages: 0, poolBytes: 0 });
    await cache.close();
    expect(['state', 'state.live', 'swap'].filter((name) => existsSync(bench.path(name)))).toEqual([]);
  });
});

describe('after a crash', () => {
  const open = (options = {}) => bench.open({}, { stateFile: bench.path('run/state'), ...options });

  it('a device that lost pages refuses clients, over restarts too, until it is reset', async () => {
    await fill((await open()).device, 0, pages);
    const options = crash();
    await (await open(options)).cache.close();
    const { device } = await open(options);
    await expectFailure(() => device.load(0, zeros(1)), 'pages_lost', /until it is reset/);
    await expectFailure(() => device.store(0, zeros(1)), 'pages_lost');
    await device.reset();
    await expectPages(device, 0, zeros(200));
  });

  it('it starts empty with afterCrash: reset, and says so', async () => {
    await fill((await open()).device, 0, pages);
    await expectPages((await open(crash({ afterCrash: 'reset' }))).device, 0, zeros(200));
    expect(bench.logs).toEqual([expect.stringContaining('lost its pages')]);
  });

  it('a device that was only read since its start is whole', async () => {
    const { cache, device } = await open();
    await fill(device, 0, pages);
    await cache.close();
    await expectPages((await open()).device, 0, pages);
    await expectPages((await open(crash())).device, 0, pages);
  });

  it.each(['a crash', 'a clean stop'])('an image that has gone since %s is not made anew', async (ending) => {
    const options = { backing: bench.image(), sizeBytes: MIB };
    const { cache, device } = await open(options);
    await fill(device, 0, pages);
    const restarted = ending === 'a crash' ? crash(options) : options;
    await cache.close();
    rmSync(bench.path('image'));
    await expectFailure(() => open(restarted), 'backing_failed', /was in use and is now missing/);
    writeFileSync(bench.path('image'), '');
    await expectPages((await open(restarted)).device, 0, zeros(200));
  });

  it('an image has what was flushed', async () => {
    const imageIn = (folder: string) => ({
      backing: { type: 'image', path: bench.path(`${folder}/image`) },
      sizeBytes: MIB,
    });
    mkdirSync(bench.path('run'));
    const { device } = await open(imageIn('run'));
    await fill(device, 0, pages);
    await device.flush();
    await fill(device, 200, pagesOf(pages, 0));
    await expectPages((await open(crash(imageIn('crashed')))).device, 0, pages);
  });
});
