import { setTimeout as sleep } from 'node:timers/promises';
import { FILL, load, startLoad, type LoadResult, type Workload } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { median, MIB, percentile, printTable, type Corpus } from '../support/workbench.js';
import type { Effort } from './against-peers.js';

const PROBE: Workload = { mode: 'randread', blockBytes: 4096, depth: 1, seconds: 600 };
const FLOOD: Workload = { mode: 'randwrite', blockBytes: 4096, depth: 128, seconds: 2 };
const GIB = 1024 * MIB;

type Latency = Pick<LoadResult, 'p50' | 'p99'>;

/** One client reads a device at depth 1, for just as long as something heavy goes on in another. */
export async function disturbances(corpus: Corpus, { rounds }: Effort): Promise<void> {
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
  const addRow = (name: string, runs: readonly Latency[]): void => {
    const p99s = runs.map(({ p99 }) => p99);
    rows.push([name, median(runs.map(({ p50 }) => p50)), median(p99s), Math.max(...p99s)]);
  };
  /** Each round starts by writing `filledCopies` of the corpus to the busy device. */
  const during = async (name: string, filledCopies: number, disturb: () => Promise<unknown>): Promise<void> => {
    const runs: Latency[] = [];
    while (runs.length < rounds) {
      if (filledCopies > 0) await busy({ ...FILL, copies: filledCopies });
      const probe = await startLoad(server.uri('quiet'), corpus, PROBE);
      await disturb().finally(probe.stop);
      runs.push(await probe.result);
    }
    addRow(name, runs);
  };

  await load(server.uri('quiet'), corpus, FILL);
  await during('Nothing', 0, () => sleep(1000));
  await during('Recompression, on command', 1, () => command('devices/busy/recompress'));
  await during('Writeback of every page', 1, () => command('devices/busy/writeback'));
  for (const blockBytes of [2 * MIB, 32 * MIB].filter((size) => corpus.bytes.length % size === 0)) {
    await during(`${blockBytes / MIB} MiB writes`, 0, () => busy({ mode: 'write', blockBytes, depth: 1, seconds: 2 }));
  }
  await during('4K writes at depth 128', 0, () => busy(FLOOD));
  await during('A 4 GiB trim of stored pages', copies, () =>
    busy({ mode: 'trim', blockBytes: 4 * GIB - 4096, depth: 1, copies }),
  );
  await during('Trims of 9 pages in 10, and compaction', 4, async () => {
    await busy({ mode: 'thin', blockBytes: 4096, depth: 16, copies: 4 });
    await command('pool/compact');
  });
  const scrapes: Latency[] = [];
  while (scrapes.length < rounds) scrapes.push(await scrapeLatency(server, busy(FLOOD)));
  addRow('Scrapes of /metrics, beside 4K writes at depth 128', scrapes);
  printTable('4K reads at depth 1, beside other work', ['Meanwhile', 'p50 µs', 'p99 µs', 'Worst round'], rows);
  await server.kill();
}

async function scrapeLatency(server: Zswapd, flood: Promise<unknown>): Promise<Latency> {
  const times: number[] = [];
  const ended = flood.then(() => true);
  while (!(await Promise.race([ended, sleep(10, false)]))) {
    const startMs = performance.now();
    await server.send('GET', '/metrics');
    times.push((performance.now() - startMs) * 1000);
  }
  return { p50: median(times), p99: percentile(times, 0.99) };
}
