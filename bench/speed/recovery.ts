import { PAGE_SIZE } from '#zswap';
import { CHECK, FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { median, MIB, printTable, type Corpus } from '../support/workbench.js';
import type { Effort } from './against-peers.js';

const GIB = 1024 * MIB;

/** Kills the server, and resolves to the seconds from its next start until it has given its first page. */
async function timeStart(server: Zswapd, firstPage: Buffer): Promise<number> {
  await server.crash();
  const startMs = performance.now();
  await server.launch();
  const page = await server.send('GET', '/v1/devices/swap0/pages/0');
  if (!page.equals(firstPage)) throw new Error('A page came back changed');
  return (performance.now() - startMs) / 1000;
}

/** Starts after a kill with each amount of pages, in turn with those of a daemon that has none. */
export async function recovery(corpus: Corpus, { rounds }: Effort, sizesGib: readonly number[]): Promise<void> {
  const rows = [];
  for (const sizeGib of sizesGib) {
    const copies = Math.ceil((sizeGib * GIB) / corpus.bytes.length);
    const size = copies * corpus.bytes.length;
    const config = {
      sharedMemory: '/dev/shm',
      pool: { maxSize: Math.ceil(size * 1.1), recompression: { automatic: false } },
      devices: [{ name: 'swap0', size }],
    };
    const [empty, full] = [await Zswapd.start(config), await Zswapd.start(config)];
    await load(full.uri(), corpus, { ...FILL, copies });
    const [emptySeconds, fullSeconds, addedCpuSeconds]: number[][] = [[], [], []];
    while (fullSeconds.length < rounds) {
      emptySeconds.push(await timeStart(empty, Buffer.alloc(PAGE_SIZE)));
      const emptyCpuSeconds = empty.cpuSeconds;
      fullSeconds.push(await timeStart(full, corpus.bytes.subarray(0, PAGE_SIZE)));
      addedCpuSeconds.push(full.cpuSeconds - emptyCpuSeconds);
    }
    // Shared pages count in RSS only once this process has touched them.
    await load(full.uri(), corpus, { ...CHECK, copies });
    const [seconds, baseSeconds] = [median(fullSeconds), median(emptySeconds)];
    const sizes = [await full.reportedBytes(), full.peakResidentBytes - empty.peakResidentBytes];
    rows.push([
      size / GIB,
      seconds,
      baseSeconds,
      seconds / baseSeconds,
      (median(addedCpuSeconds) * GIB) / size,
      ...sizes.map((bytes) => (bytes / MIB).toFixed(0)),
    ]);
    for (const server of [empty, full]) await server.kill();
  }
  const columns = ['GiB of pages', 'Seconds', 'Empty', '× empty', 'CPU s/GiB', 'Reported MiB', 'Added peak RSS, MiB'];
  printTable('From a start after SIGKILL to the first read', columns, rows);
}
