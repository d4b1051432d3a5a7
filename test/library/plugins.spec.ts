import { describe, expect, it, jest } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { Bench, expectFailure, expectPages, fill, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const [pages, newer] = [makePages(1, 24, 'text'), makePages(2, 24, 'heap')];

/** A driver with memory of its own, whose functions a test can replace for one call. */
function plugin({ maxBytes = PAGE_SIZE, handleOf = (serial: number): number | object => ({ serial }) } = {}) {
  const objects = new Map<unknown, Buffer>();
  let serial = 0;
  return {
    type: 'plugin',
    objects,
    create: () => ({}),
    destroy: () => objects.clear(),
    malloc: jest.fn((_: unknown, size: number) => {
      const handle = handleOf(serial++);
      return size > maxBytes ? ('ENOSPC' as const) : (objects.set(handle, Buffer.alloc(size)), handle);
    }),
    free: jest.fn((_: unknown, handle: unknown) => void objects.delete(handle)),
    readBegin: jest.fn((_: unknown, handle: unknown) => objects.get(handle) as Uint8Array),
    readEnd: () => undefined,
    write: jest.fn((_: unknown, handle: unknown, data: Uint8Array) => objects.get(handle)?.set(data)),
    totalPages: jest.fn(() => objects.size),
  };
}

function explode(): never {
  throw new Error('boom');
}

async function openWithPages() {
  const driver = plugin();
  const opened = await bench.open({ driver }, { stateFile: bench.path('state') });
  await fill(opened.device, 0, pages);
  return { driver, ...opened };
}

describe('a plugin', () => {
  it.each([
    ['uses objects as handles', {}],
    [
      'uses huge, negative and broken numbers',
      { handleOf: (serial: number) => [2 ** 50 + serial, -serial, serial + 0.5][serial % 3] },
    ],
    ['takes only 100 bytes at once', { maxBytes: 100 }],
  ])('that %s holds raw pages and cold groups too', async (_, options) => {
    const driver = plugin(options);
    const { cache, device } = await bench.open({ driver });
    const mixed = Buffer.concat([pages, makePages(3, 2, 'noise')]);
    await fill(device, 0, mixed);
    await expectPages(device, 0, mixed);
    await device.recompress();
    expect(cache.stats().recompression.groups).toBe(2);
    await expectPages(device, 0, mixed);
    await device.invalidate(0, 26);
    expect(driver.objects.size).toBe(0);
  });

  it('that takes next to nothing has its stores refused', async () => {
    const { cache, device } = await bench.open({ driver: plugin({ maxBytes: 8 }) });
    expect(device.store(0, pages)).toMatchObject({ reason: 'compress_poor' });
    expect(cache.stats().counters.reject_compress_poor).toBe(1);
  });

  it.each([
    ['malloc', explode],
    ['malloc', () => undefined],
    ['malloc', () => NaN],
    ['malloc', () => 'EWHAT'],
    ['write', explode],
  ] as const)('whose %s goes wrong halfway through a folio fails that store alone (%#)', async (call, fault) => {
    const { driver, cache, device } = await openWithPages();
    const mock = driver[call] as jest.Mock;
    mock.mockImplementationOnce(mock.getMockImplementation() as never).mockImplementationOnce(fault);
    await expectFailure(() => device.store(0, newer), 'driver_failed', `plugin failed in ${call}`);
    expect([driver.objects.size, cache.stats().counters.driver_fail]).toEqual([24, 1]);
    await expectPages(device, 0, pages);
    await fill(device, 0, newer);
  });

  it.each([
    [explode, 'driver_failed'],
    [() => 'bytes', 'corrupt_page'],
    [() => Buffer.alloc(1), 'corrupt_page'],
    [() => Buffer.alloc(PAGE_SIZE), 'corrupt_page'],
  ])('whose read goes wrong fails that load alone (%#)', async (fault, reason) => {
    const { driver, device } = await openWithPages();
    for (const state of ['hot', 'cold']) {
      if (state === 'cold') await device.recompress();
      driver.readBegin.mockImplementationOnce(fault as never);
      await expectFailure(() => device.load(0, zeros(1)), reason);
      await expectPages(device, 0, pages);
    }
  });

  it('whose free or totalPages goes wrong is reported, and fails nothing', async () => {
    const { driver, cache, device } = await openWithPages();
    driver.free.mockImplementationOnce(explode);
    driver.totalPages.mockImplementationOnce(() => -1);
    await fill(device, 0, newer);
    await expectPages(device, 0, newer);
    expect(cache.stats().counters.driver_fail).toBe(2);
    expect(bench.logs).toEqual([expect.stringContaining('Driver plugin failed')]);
  });

  it('that changes a byte is found out by the checksum, until the page is rewritten', async () => {
    const driver = plugin();
    const options = { stateFile: bench.path('state'), backing: bench.swapfile() };
    const first = await bench.open({ driver }, options);
    await fill(first.device, 0, makePages(1, 2, 'noise'));
    [...driver.objects.values()][0][1234] ^= 1;
    await expectFailure(() => first.device.load(0, zeros(1)), 'corrupt_page', /Page 0 of test is damaged in RAM/);
    expect(await first.device.writeback()).toMatchObject({ writtenPages: 1, skippedPages: 1 });
    await first.cache.close();
    expect(bench.logs.at(-1)).toContain('1 pages of test could not be read');

    const { device } = await bench.open({}, options);
    await expectFailure(() => device.load(0, zeros(1)), 'corrupt_page');
    await fill(device, 0, pagesOf(pages, 0));
    await expectPages(device, 0, pagesOf(pages, 0));
  });
});
