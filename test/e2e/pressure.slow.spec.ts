import { afterEach, expect, it, jest } from '@jest/globals';
import { PAGE_SIZE } from '#system';
import { cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const FOLIO_PAGES = 256;
const pages = makePages(1, 48 * FOLIO_PAGES);
const folioAt = (slot: number) => pages.subarray(slot * PAGE_SIZE, (slot + FOLIO_PAGES) * PAGE_SIZE);
const slots = Array.from({ length: 48 }, (_, index) => index * FOLIO_PAGES);

jest.setTimeout(180_000);
afterEach(cleanUp);

it('a burst pushes out its own old pages, and a tenant without a swap file beside it has no store fail', async () => {
  const devices = [
    { name: 'flood', size: '64M', cgroup: '/flood', backing: { type: 'swapfile' } },
    { name: 'modest', size: '4M', cgroup: '/modest' },
  ];
  let daemon = await startDaemon({
    pool: { maxSize: '6M' },
    cgroups: [{ path: '/flood' }, { path: '/modest' }],
    devices,
  });
  const queue = [...slots];
  const write = async () => {
    for (let slot = queue.shift(); slot !== undefined; slot = queue.shift())
      await daemon.store('flood', slot, folioAt(slot));
  };
  const flooding = Promise.all([write(), write(), write()]);
  const modest = pages.subarray(0, 12 * PAGE_SIZE);
  while (queue.length > 0) await daemon.store('modest', 0, modest);
  await flooding;

  const { counters, recompression, failedStores } = await daemon.stats();
  expect(Object.values(failedStores).filter(Boolean)).toEqual([]);
  expect(recompression.recompressedPages).toBeGreaterThan(2000);
  expect(counters.pswpout).toBeLessThan(counters.written_back_pages / 2);

  daemon = await daemon.restart();
  for (const slot of slots) expect(await daemon.holds('flood', slot, folioAt(slot))).toBe(true);
  expect(await daemon.holds('modest', 0, modest)).toBe(true);
});
