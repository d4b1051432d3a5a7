import { setTimeout as sleep } from 'node:timers/promises';
import { zsmalloc } from '#drivers';
import { InProcess } from '../support/in-process.js';
import { FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { median, MIB, percentile, printTable, type Corpus } from '../support/workbench.js';

const STORED_BYTES = 2560 * MIB;

export async function coldReads(corpus: Corpus): Promise<void> {
  const rows = [];
  for (const groupPages of [1, 4, 8, undefined]) {
    const bench = await InProcess.filled(corpus, { driver: zsmalloc, recompression: { automatic: false, groupPages } });
    await bench.device.recompress();
    await bench.cache.compact();
    const { ratio, metadataBytes, recompression } = bench.cache.stats();
    // Few enough that hardly any page is read so often as to become hot again.
    const times = bench.timeLoads(Math.ceil(bench.pageCount / 8));
    const pages = `${bench.cache.pool().recompression.groupPages}${groupPages ? '' : ' (default)'}`;
    const costs = [metadataBytes, recompression.cpuSeconds * 1e6].map((total) => total / bench.pageCount);
    rows.push([pages, ratio, ...costs, median(times), percentile(times, 0.99)]);
    await bench.cache.close();
  }
  const header = ['Pages a group', 'Ratio', 'Metadata B/page', 'Recompression µs/page', 'Read p50 µs', 'Read p99 µs'];
  printTable('Random reads of cold pages, in process', header, rows);
}

export async function residentMemory(corpus: Corpus): Promise<void> {
  const copies = Math.ceil(STORED_BYTES / corpus.bytes.length);
  const server = await Zswapd.start();
  await sleep(3000);
  const before = server.residentBytes;
  const row = async (name: string): Promise<(string | number)[]> => {
    const [reportedBytes, grownBytes] = [await server.reportedBytes(), server.residentBytes - before];
    return [name, ...[reportedBytes, grownBytes, grownBytes - reportedBytes].map((size) => (size / MIB).toFixed(1))];
  };
  await load(server.uri(), corpus, { ...FILL, copies });
  const full = await row(`${(corpus.bytes.length * copies) / MIB} MiB stored`);
  await load(server.uri(), corpus, { mode: 'thin', blockBytes: 4096, depth: 16, copies });
  await server.send('POST', '/v1/pool/compact');
  const thinned = await row('A random 90% trimmed, and compacted');
  printTable("The daemon's memory, in MiB", ['State', 'Reported', 'Growth of RSS', 'Difference'], [full, thinned]);
  await server.kill();
}
