import { setTimeout as sleep } from 'node:timers/promises';
import { FILL, load, startLoad, type Workload } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { median, MIB, percentile, printTable, type Corpus } from '../support/workbench.js';

const PROBE: Workload = { mode: 'randread', blockBytes: 4096, depth: 1, seconds: 600 };
const FLOOD: Workload = { mode: 'randwrite', blockBytes: 4096, depth: 128, seconds: 3 };
const GIB = 1024 * MIB;

/** One client reads a device at depth 1, for just as long as something heavy goes on in another. */
export async function disturbances(corpus: Corpus): Promise<void> {
  const copies = Math.ceil((4 * GIB) / corpus.bytes.length);
  const server = await Zswapd.start({
    pool: { maxSize: '6G', recompression: { automatic: false } },
    devices: [
      { name: 'quiet', size: corpus.bytes.length },
      { name: 'busy', size: corpus.bytes.length * copies, backing: { type: 'swapfile' } },
    ],
  });
  const busy = (workload: Workload): Promise<unknown> => load(server.uri('busy'), corpus, workload);
  const command = (path: string): Promise<unknown> => server.send('POST', `/v1/${path}`);
  const rows: (string | number)[][] = [];
  const during = async (name: string, disturb: () => Promise<unknown>): Promise<void> => {
    const probe = await startLoad(server.uri('quiet'), corpus, PROBE);
    await disturb().finally(probe.stop);
    const { requests, p50, p99 } = await probe.result;
    rows.push([name, requests, p50, p99]);
  };

  await load(server.uri('quiet'), corpus, FILL);
  await during('Nothing', () => sleep(2000));
  await busy(FILL);
  await during('Recompression, on command', () => command('devices/busy/recompress'));
  await busy(FILL);
  await during('Writeback of every page', () => command('devices/busy/writeback'));
  if (corpus.bytes.length % (32 * MIB) === 0) {
    await during('32 MiB writes', () => busy({ mode: 'write', blockBytes: 32 * MIB, depth: 1, seconds: 3 }));
  }
  await during('4K writes at depth 128', () => busy(FLOOD));
  await busy({ ...FILL, copies });
  await during('A 4 GiB trim of stored pages', () =>
    busy({ mode: 'trim', blockBytes: 4 * GIB - 4096, depth: 1, copies }),
  );
  await busy({ ...FILL, copies: 4 });
  await during('Trims of 9 pages in 10, and compaction', async () => {
    await busy({ mode: 'thin', blockBytes: 4096, depth: 16, copies: 4 });
    await command('pool/compact');
  });
  const scrapes = await scrapeTimes(server, busy(FLOOD));
  rows.push([
    'Scrapes of /metrics, beside 4K writes at depth 128',
    scrapes.length,
    median(scrapes),
    percentile(scrapes, 0.99),
  ]);
  printTable('4K reads at depth 1, beside other work', ['Meanwhile', 'Requests', 'p50 µs', 'p99 µs'], rows);
  await server.kill();
}

async function scrapeTimes(server: Zswapd, flood: Promise<unknown>): Promise<number[]> {
  const times: number[] = [];
  const ended = flood.then(() => true);
  while (!(await Promise.race([ended, sleep(10, false)]))) {
    const startMs = performance.now();
    await server.send('GET', '/metrics');
    times.push((performance.now() - startMs) * 1000);
  }
  return times;
}

export async function idle(): Promise<void> {
  const server = await Zswapd.start();
  const atStart = server.residentBytes;
  await sleep(3000);
  const [cpuBefore, seconds] = [server.cpuSeconds, 20];
  await sleep(seconds * 1000);
  const cpuPercent = ((server.cpuSeconds - cpuBefore) / seconds) * 100;
  printTable(
    'An idle daemon',
    ['CPU, % of a core', 'RSS when ready, MB', 'RSS later, MB'],
    [[cpuPercent, atStart / 1e6, server.residentBytes / 1e6]],
  );
  await server.kill();
}
