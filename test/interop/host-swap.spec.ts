import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { cleanUp, ROOT, scratchFolder } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';

const GUEST_MIB = '352';
const timeoutMs = 1_800_000;

afterAll(cleanUp);

// Node.js under emulation takes several minutes.
(process.env.SLOW_TESTS ? it : it.skip)(
  'holds the swap of the machine that it runs on, with its memory locked',
  async () => {
    const folder = scratchFolder();
    const [disk, pages] = [join(folder, 'root.img'), join(folder, 'pages')];
    writeFileSync(pages, makePages(1, 20_480));
    await run(join(ROOT, 'tools/guest-disk.sh'), [disk]);

    const args = ['run', join(ROOT, 'tools/guest/host-swap.sh'), GUEST_MIB, disk, pages];
    const reports = (await run(join(ROOT, 'tools/guest.sh'), args, { timeoutMs })).matchAll(/^(\w+) (.+)$/gm);
    const seen = Object.fromEntries(Array.from(reports, ([, name, value]) => [name, JSON.parse(value)]));

    expect(seen).toMatchObject({ swapKib: 0, oom_kill: 0, oomScoreAdjust: -1000, flusherThreads: seen.threads });
    expect(seen.threads).toBeGreaterThan(8);
    expect(seen.pswpout).toBeGreaterThan(10_000);
    expect(seen.pswpin).toBeGreaterThan(10_000);
    expect(seen.stats.counters.written_back_pages).toBeGreaterThan(0);
    expect(seen.stats.recompression.recompressedPages).toBeGreaterThan(0);
  },
  timeoutMs,
);
