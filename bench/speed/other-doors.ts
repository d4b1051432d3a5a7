import { zsmalloc } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE } from '#zswap';
import { InProcess } from '../support/in-process.js';
import { Zswapd } from '../support/servers.js';
import { MIB, median, percentile, printTable, type Corpus } from '../support/workbench.js';
import type { Effort } from './against-peers.js';

const COLUMNS = ['Request', 'Requests/s', 'p50 µs', 'p99 µs'];

function summary(microseconds: readonly number[]): number[] {
  const totalSeconds = microseconds.reduce((sum, time) => sum + time, 0) / 1e6;
  return [microseconds.length / totalSeconds, median(microseconds), percentile(microseconds, 0.99)];
}

export async function library(corpus: Corpus): Promise<void> {
  const bench = await InProcess.filled(corpus, { driver: zsmalloc });
  printTable('The library in process', COLUMNS, [
    ['Store a random page', ...summary(bench.timeStores(200_000))],
    ['Load a random page', ...summary(bench.timeLoads(200_000))],
  ]);
  await bench.cache.close();
}

export async function restFolios({ bytes }: Corpus, { seconds }: Effort): Promise<void> {
  const server = await Zswapd.start();
  const pathOf = (offset: number): string => `/v1/devices/swap0/pages/${offset / PAGE_SIZE}`;
  for (let offset = 0; offset < bytes.length; offset += MIB)
    await server.send('PUT', pathOf(offset), bytes.subarray(offset, offset + MIB));
  const random = new SeededRandom(1);
  const rows = [];
  for (const pageCount of [1, 16, 256]) {
    for (const method of ['PUT', 'GET']) {
      const folioBytes = pageCount * PAGE_SIZE;
      const times = [];
      for (const endMs = performance.now() + seconds * 1000; performance.now() < endMs;) {
        const offset = random.below(bytes.length / folioBytes) * folioBytes;
        const folio = bytes.subarray(offset, offset + folioBytes);
        const startMs = performance.now();
        const answer = await (method === 'PUT'
          ? server.send(method, pathOf(offset), folio)
          : server.send(method, `${pathOf(offset)}?count=${pageCount}`));
        times.push((performance.now() - startMs) * 1000);
        if (method === 'GET' && !answer.equals(folio)) throw new Error('A folio came back changed');
      }
      rows.push([`${method} of ${folioBytes / 1024}K`, ...summary(times)]);
    }
  }
  printTable('REST folios, one at a time', COLUMNS, rows);
  await server.kill();
}
