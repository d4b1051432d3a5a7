import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { cleanUp, ROOT, scratchFolder, startDaemon } from '../support/daemon.js';
import { run } from '../support/programs.js';

const POOL_BYTES = 24 * 2 ** 20;
const FOLIO_BYTES = 2 * 2 ** 20;
const timeoutMs = 1_800_000;

afterAll(cleanUp);

it(
  "gives a Linux guest's swap back intact, through a small pool and an image",
  async () => {
    const folder = scratchFolder();
    await run(join(ROOT, 'tools/capture-pages.py'), [folder], { timeoutMs });
    const daemon = await startDaemon({
      pool: { maxSize: POOL_BYTES },
      devices: [{ name: 'swap0', size: '512M', backing: { type: 'image', path: 'swap.raw' } }],
    });

    const args = ['swap', join(folder, 'all.pages'), daemon.nbdUri('swap0')];
    expect(await run(join(ROOT, 'tools/guest.sh'), args, { timeoutMs })).toMatch(/^intact/);

    const { counters, compressedBytes, storedPages, failedStores } = await daemon.stats();
    const { mm_stat, io_stat } = await daemon.call('GET', '/v1/devices/swap0');
    expect(counters.zswpout).toBeGreaterThan(10_000);
    expect(compressedBytes).toBeGreaterThan(0);
    expect(compressedBytes).toBeLessThan((storedPages * 4096) / 1.5);
    expect(counters.written_back_pages).toBeGreaterThan(10_000);
    expect(counters.pswpin).toBeGreaterThan(10_000);
    expect(mm_stat.mem_used_max).toBeLessThanOrEqual(POOL_BYTES + FOLIO_BYTES);
    expect(io_stat).toMatchObject({ failed_reads: 0, failed_writes: 0 });
    expect(Object.values(failedStores).filter(Boolean)).toEqual([]);
  },
  timeoutMs,
);
