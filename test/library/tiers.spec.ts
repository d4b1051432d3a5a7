import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { diskError, intercept } from '#backing/testing/disk-faults';
import { PAGE_SIZE } from '#zswap';
import { LIMITS } from '#zswap/limits';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, KIB, MIB, pagesOf, zeros } from './bench.js';

afterEach(() => void jest.restoreAllMocks());

const bench = new Bench();
const [pages, newer] = [makePages(1, 256, 'text'), makePages(2, 256, 'heap')];

function fail(method: 'read' | 'writev' | 'datasync', code = 'EIO') {
  return intercept(method, () => Promise.reject(diskError(code)));
}

/** Holds up every write. `begun` resolves when the first has come. */
function holdWrites() {
  let [begin, release] = [() => {}, () => {}];
  const begun = new Promise<void>((resolve) => (begin = resolve));
  const released = new Promise<void>((resolve) => (release = resolve));
  intercept('writev', async (real, ...values) => (begin(), await released, real(...values)));
  return { begun, release };
}

function expectImage(expected: Buffer) {
  expect(readFileSync(bench.image().path).subarray(0, expected.length).equals(expected)).toBe(true);
}

describe.each(['swapfile', 'image'] as const)('a device over a real %s', (type) => {
  it('blames no store for a probe that its close cuts short', async () => {
    const { cache } = await bench.open({}, { backing: bench[type]() });
    const resume = bench.hang('test', 'probe');
    cache.tick();
    await setImmediate();
    await cache.close();
    resume();
    await setImmediate();
    expect(bench.logs).toEqual([]);
  });

  const open = (options = {}) => bench.open(options, { backing: bench[type](), sizeBytes: 4 * MIB });

  it('holds far more than the pool', async () => {
    const { cache, device } = await open({ maxBytes: 64 * KIB });
    await fill(device, 0, pages);
    await bench.tick(cache);
    await expectPages(device, 0, pages);
    expect(cache.stats().backingPages).toBeGreaterThan(200);
    expect(cache.pool().peakBytes).toBeLessThan(256 * KIB);
  });

  it('gives the newest data when a store, a load and a trim race a writeback', async () => {
    const { device } = await open();
    await fill(device, 0, pagesOf(pages, 0, 3));
    const { begun, release } = holdWrites();
    const writeback = device.writeback();
    await begun;
    await device.store(0, pagesOf(newer, 0));
    await device.invalidate(1);
    const expected = Buffer.concat([pagesOf(newer, 0), zeros(1), pagesOf(pages, 2)]);
    await expectPages(device, 0, expected);
    release();
    await writeback;
    await expectPages(device, 0, expected);
  });

  it('gives the newest data when a slot gets its old entry back during a writeback', async () => {
    const { device } = await open();
    await device.store(0, pagesOf(pages, 0));
    const entry = device.parts.slots.index.get(0);
    const { begun, release } = holdWrites();
    const writeback = device.writeback();
    await begun;
    for (const index of [0, 1]) await device.store(0, pagesOf(newer, index));
    expect(device.parts.slots.index.get(0)).toBe(entry);
    release();
    await writeback;
    await expectPages(device, 0, pagesOf(newer, 1));
  });

  it.each([
    ['ENOSPC', 'backing_full'],
    ['EIO', 'backing_failed'],
  ])('keeps its pages while writes fail with %s, says so, and recovers', async (code, reason) => {
    const { cache, device } = await open();
    await fill(device, 0, pages);
    await device.writeback({ slotCount: 8 });
    const fault = fail('writev', code);
    cache.configure({ maxBytes: 64 * KIB });
    await bench.tick(cache);
    expect(await device.store(4, pagesOf(newer, 0, 8))).toMatchObject({ reason });
    expect(device.problem).toContain(code);
    expect(cache.stats()).toMatchObject({ storedPages: 248, failedStores: { [reason]: 1 } });
    await expectPages(device, 0, pages);

    fault.mockRestore();
    await bench.tick(cache, 5);
    expect([device.problem, cache.pool().full]).toEqual([undefined, false]);
    await expectPages(device, 0, pages);
  });

  it('gives an error for a page that it cannot read or that is damaged, and never zeros', async () => {
    const { cache, device } = await open();
    await fill(device, 0, pagesOf(pages, 0));
    await device.writeback();
    const fault = fail('read');
    await expectFailure(() => device.load(0, zeros(1), { exclusive: true }), 'backing_failed');
    fault.mockRestore();

    const { path } = bench[type]();
    const start = type === 'image' ? 0 : PAGE_SIZE;
    writeFileSync(path, readFileSync(path).fill(1, start + 100, start + 110), { flag: 'r+' });
    await expectFailure(() => device.load(0, zeros(1)), 'corrupt_page', /Page 0 of test/);
    expect(cache.stats().counters.decompress_fail).toBe(1);
  });

  it('lets only so much wait for a store that does not answer', async () => {
    const { device } = await open({ maxBytes: 0 });
    const { begun, release } = holdWrites();
    const page = pagesOf(pages, 0);
    const waiting: unknown[] = [device.store(0, page), device.storeAnywhere(page)];
    await begun;
    while (waiting.length < LIMITS.waitingRequests) waiting.push(device.invalidate(0));
    expect(device.store(0, page)).toMatchObject({ reason: 'backlog' });
    expect(await device.storeAnywhere(page)).toMatchObject({ reason: 'backlog' });
    bench.skip(10);
    expect(device.problem).toContain('unanswered');
    release();
    await Promise.all(waiting);
    expect(device.stats().waitingRequests).toBe(0);
  });
});

describe('a swap file', () => {
  it('takes pages compressed, and keeps those that are read', async () => {
    const { device } = await bench.open({}, { backing: bench.swapfile() });
    await fill(device, 0, pages);
    const { freedBytes } = await device.writeback();
    expect(statSync(bench.swapfile().path).size).toBeLessThan(freedBytes * 1.05 + 8 * KIB);
    await expectPages(device, 0, pages);
    expect(device.stats()).toMatchObject({ storedPages: 0, backingPages: 256 });
  });
});

describe('an image', () => {
  const open = (options = {}) => bench.open({}, { backing: bench.image(), sizeBytes: MIB, ...options });

  it('is served as it is, and a page that was read once comes from RAM', async () => {
    writeFileSync(bench.image().path, Buffer.concat([pages, newer]));
    const { device } = await open();
    await expectPages(device, 0, pages);
    expect(device.load(0, zeros(256))).toBeUndefined();
    expect(device.stats()).toMatchObject({ storedPages: 256, dirtyPages: 0, bd_stat: { bd_reads: 256 } });
    expectImage(Buffer.concat([pages, newer]));
  });

  it('gives up clean pages although the writeback budget is spent', async () => {
    writeFileSync(bench.image().path, pages);
    const { cache, device } = await open({ writebackBudgetBytes: 0 });
    await expectPages(device, 0, pages);
    expect(await cache.reclaim('/', Infinity)).toMatchObject({ writtenPages: 256 });
    expect(device.stats().bd_stat.bd_writes).toBe(0);
  });

  it('has every store and trim after a flush, which writes only what has changed', async () => {
    const { device } = await open({ writebackBudgetBytes: 0 });
    await fill(device, 0, pages);
    await device.flush();
    await device.store(1, pagesOf(newer, 0));
    await device.invalidate(2);
    const syncs = intercept('datasync', (real) => real());
    await Promise.all(Array.from({ length: 50 }, () => device.flush()));
    expect(syncs).toHaveBeenCalledTimes(1);
    expect(device.stats()).toMatchObject({ dirtyPages: 0, bd_stat: { bd_writes: 257 } });
    expectImage(Buffer.concat([pagesOf(pages, 0), pagesOf(newer, 0), zeros(1), pagesOf(pages, 3, 253)]));
  });

  it('heals by itself after a failed sync, from the pages in RAM', async () => {
    const { cache, device } = await open();
    await fill(device, 0, pages);
    await device.invalidate(255);
    const fault = fail('datasync');
    await expectFailure(() => device.flush(), 'backing_failed');
    fault.mockRestore();
    writeFileSync(bench.image().path, newer, { flag: 'r+' });

    await bench.tick(cache, 5);
    expect(device.problem).toBeUndefined();
    expectImage(Buffer.concat([pagesOf(pages, 0, 255), zeros(1)]));
    await device.flush();
  });

  it('gives errors, after restarts too, for a page that a failed sync lost after it had left RAM', async () => {
    const stateFile = bench.path('state');
    let { cache, device } = await open({ stateFile });
    await fill(device, 0, pagesOf(pages, 0, 2));
    await device.writeback();
    const fault = fail('datasync');
    await expectFailure(() => device.flush(), 'backing_failed');
    fault.mockRestore();
    writeFileSync(bench.image().path, pagesOf(newer, 0), { flag: 'r+' });
    await expectFailure(() => device.load(0, zeros(1)), 'backing_failed');

    for (let restarts = 0; restarts < 2; restarts++) {
      await cache.close();
      ({ cache, device } = await open({ stateFile }));
      await expectFailure(() => device.load(0, zeros(1)), 'corrupt_page');
      await expectPages(device, 1, pagesOf(pages, 1));
    }
  });

  it('gets at the next start what could not be written to it at closing', async () => {
    const stateFile = bench.path('state');
    const { cache, device } = await open({ stateFile });
    await fill(device, 0, pages);
    const fault = fail('writev', 'ENOSPC');
    const flushing = device.flush()?.catch(() => undefined);
    await cache.close();
    await flushing;
    fault.mockRestore();
    await (await open({ stateFile })).device.flush();
    expectImage(pages);
  });
});

describe('zeros that are to stay allocated', () => {
  const allocatedPages = () => statSync(bench.path('image')).blocks / 8;

  it('have their blocks in an image, over data, holes and ragged ends, until they are trimmed', async () => {
    const { cache, device } = await bench.open({}, { backing: bench.image(), sizeBytes: 16 * MIB });
    await fill(device, 100, makePages(1, 200, 'noise'));
    await device.flush();
    await fill(device, 300, makePages(2, 16, 'noise'));
    expect(await device.zero(512, 3000 * PAGE_SIZE, { keepAllocated: true })).toBeUndefined();
    await bench.tick(cache);
    await device.flush();
    expect(allocatedPages()).toBeGreaterThanOrEqual(3001);
    expect(readFileSync(bench.path('image')).equals(zeros(4096))).toBe(true);
    await expectPages(device, 0, zeros(4096));

    await device.zero(0, 16 * MIB);
    await device.flush();
    expect(allocatedPages()).toBeLessThan(8);
  });

  it('leave the rest of a ragged page alone', async () => {
    const { device } = await bench.open({}, { backing: bench.image(), sizeBytes: MIB });
    const expected = makePages(1, 4, 'noise');
    await fill(device, 0, expected);
    await device.zero(512, 3 * PAGE_SIZE, { keepAllocated: true });
    await device.flush();
    expected.fill(0, 512, 512 + 3 * PAGE_SIZE);
    expect(pagesOf(readFileSync(bench.path('image')), 0, 4).equals(expected)).toBe(true);
  });
});
