import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, fillUp, flagsOf, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const DAY_SECONDS = 86_400;
const pages = Buffer.concat([makePages(1, 2, 'text'), makePages(2, 2, 'noise'), makePages(3, 1, 'same-filled')]);

/** Text, text, noise, noise and a same-filled page. The first of each pair was read a minute after the store. */
async function openWithPages(options = {}) {
  const { cache, device } = await bench.open({}, { backing: bench.swapfile(), ...options });
  await fill(device, 0, pages);
  bench.skip(60);
  for (const slot of [0, 2]) await device.load(slot, zeros(1));
  return { cache, device };
}

async function writtenBack(device) {
  return (await flagsOf(device)).flatMap((flags, slot) => (flags[1] === 'w' ? [slot] : []));
}

describe("zram's controls", () => {
  it('mark pages idle by age or all at once, until they are read', async () => {
    const { device } = await openWithPages();
    expect(await device.markIdle(45)).toBe(2);
    expect(await flagsOf(device)).toEqual(['......', '...i..', '..h...', '..hi..', 's.....']);
    expect(await device.markIdle()).toBe(4);
    await device.load(1, zeros(1));
    expect(await flagsOf(device)).toEqual(['...i..', '......', '..hi..', '..hi..', 's.....']);
  });

  it.each([
    [{ type: 'idle' }, [1, 3]],
    [{ type: 'huge' }, [2, 3]],
    [{ type: 'huge_idle' }, [3]],
    [{ type: 'incompressible' }, []],
    [{ firstSlot: 1, slotCount: 2 }, [1, 2]],
    [{}, [0, 1, 2, 3]],
  ])('write back %j', async (options, slots) => {
    const { device } = await openWithPages();
    await device.markIdle(45);
    expect(await device.writeback(options as object)).toMatchObject({ writtenPages: slots.length, skippedPages: 0 });
    expect(await writtenBack(device)).toEqual(slots);
    await expectPages(device, 0, pages);
  });

  it('write back what recompression found incompressible', async () => {
    const { device } = await openWithPages();
    await device.recompress();
    await device.writeback({ type: 'incompressible' });
    expect(await writtenBack(device)).toEqual([2, 3]);
  });

  it('write back idle pages by themselves', async () => {
    const { cache, device } = await openWithPages({ idleWritebackSeconds: 50 });
    await bench.tick(cache);
    expect(await writtenBack(device)).toEqual([1, 3]);
  });

  it('need a backing store for writeback', async () => {
    const { device } = await bench.open();
    await expectFailure(() => device.writeback(), 'no_backing_store');
  });

  it.each([true, false])('stop at the writeback budget, which with a daily refill (%s) comes back', async (isDaily) => {
    const { cache, device } = await openWithPages({
      writebackBudgetBytes: 3 * PAGE_SIZE,
      writebackBudgetDaily: isDaily,
    });
    expect(await device.writeback()).toMatchObject({ writtenPages: 3, skippedPages: 1, budgetSpent: true });
    cache.configure({ maxBytes: 0 });
    expect(await device.store(9, pagesOf(pages, 0))).toMatchObject({ reason: 'writeback_budget' });
    bench.skip(DAY_SECONDS);
    expect(device.stats().writebackBudgetLeftBytes).toBe(isDaily ? 3 * PAGE_SIZE : 0);
    device.configure({ writebackBudgetBytes: PAGE_SIZE });
    expect(await device.store(9, pagesOf(pages, 0))).toBeUndefined();
  });

  it.each([
    ['400 days ahead and back', [400, 0]],
    ['400 days back', [-400]],
    ['an hour back', [-1 / 24]],
  ])('refill the daily budget after the wall clock has jumped %s', async (_, jumps) => {
    const { cache, device } = await openWithPages({ writebackBudgetBytes: PAGE_SIZE, writebackBudgetDaily: true });
    cache.configure({ maxBytes: 0 });
    for (const days of jumps) {
      bench.wallJumpMs = days * DAY_SECONDS * 1000;
      while (!(await device.store(9, pagesOf(pages, 0))));
    }
    bench.skip(DAY_SECONDS);
    expect(await device.store(9, pagesOf(pages, 0))).toBeUndefined();
    expect(await device.store(9, pagesOf(pages, 0))).toMatchObject({ reason: 'writeback_budget' });
  });

  it("limit a device's memory", async () => {
    const { device } = await bench.open({}, { memLimitBytes: 10 * PAGE_SIZE });
    expect(await fillUp(device, makePages(1, 20, 'noise'))).toMatchObject({ storedPages: 10, reason: 'device_limit' });
    expect(device.stats().io_stat.failed_writes).toBe(1);
    device.configure({ memLimitBytes: 0 });
    await fill(device, 0, makePages(1, 20, 'noise'));
  });

  it('shrink a device to a lower memory limit', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.swapfile() });
    await fill(device, 0, makePages(1, 20, 'noise'));
    device.configure({ memLimitBytes: 10 * PAGE_SIZE });
    await bench.tick(cache);
    expect(device.stats().mm_stat).toMatchObject({ mem_used_total: 9 * PAGE_SIZE, mem_used_max: 20 * PAGE_SIZE });
    device.resetPeak();
    expect(device.stats().mm_stat.mem_used_max).toBe(9 * PAGE_SIZE);
  });

  it("report with Linux's meanings, and start afresh at a reset", async () => {
    const { cache, device } = await openWithPages();
    await device.writeback({ firstSlot: 2, slotCount: 1 });
    await device.load(2, zeros(1));
    await device.invalidate(0);
    const { compressedBytes, poolBytes } = cache.stats();
    expect(device.stats()).toMatchObject({
      mm_stat: {
        orig_data_size: 4 * PAGE_SIZE,
        compr_data_size: compressedBytes,
        mem_used_total: poolBytes,
        same_pages: 1,
        huge_pages: 1,
        huge_pages_since: 2,
      },
      bd_stat: { bd_count: 1, bd_reads: 1, bd_writes: 1 },
      io_stat: { notify_free: 1 },
    });
    await device.reset();
    expect(Object.values(device.stats().mm_stat)).toEqual(Array(9).fill(0));
    await expectPages(device, 0, zeros(5));
  });

  it('list the state of blocks a page of the report at a time', async () => {
    const { device } = await openWithPages();
    const first = await device.blockState(0, 2);
    expect(first).toMatchObject({ slots: [{ index: 0 }, { index: 1 }], next: 2 });
    expect(first.slots[1].ageSeconds).toBeGreaterThanOrEqual(60);
    expect(await device.blockState(2, 3)).toMatchObject({
      slots: [{ index: 2 }, { index: 3 }, { index: 4 }],
      next: null,
    });
  });
});
