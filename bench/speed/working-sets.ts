import { CHECK, FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { printTable, type Corpus } from '../support/workbench.js';
import { inTurn, mediansOf, RUN_COLUMNS, SMALL_WORKLOADS, speedRatio, type Effort } from './against-peers.js';

/** Copies of the corpus stand in for more pages: deduplication is off, so each one is stored. */
export async function tenTimesThePages(corpus: Corpus, effort: Effort): Promise<void> {
  const config = {
    pool: { maxSize: corpus.bytes.length * 11 },
    devices: [{ name: 'swap0', size: corpus.bytes.length * 10 }],
  };
  const [small, large] = [await Zswapd.start(config), await Zswapd.start(config)];
  await load(small.uri(), corpus, FILL);
  await load(large.uri(), corpus, { ...FILL, copies: 10 });
  const rows = [];
  for (const [name, workload] of Object.entries(SMALL_WORKLOADS)) {
    const [once, tenfold] = await inTurn(
      corpus,
      [
        [small, workload],
        [large, { ...workload, copies: 10 }],
      ],
      effort,
    );
    rows.push([name, mediansOf(once)[0], mediansOf(tenfold)[0], speedRatio(once, tenfold)]);
  }
  printTable('With ten times the pages stored', ['Workload', 'Requests/s', 'With 10×', 'Cost of a request, ×'], rows);
  for (const server of [small, large]) await server.kill();
}

export async function fourTimesThePool(corpus: Corpus, effort: Effort): Promise<void> {
  const server = await Zswapd.start();
  await load(server.uri(), corpus, FILL);
  const maxSize = Math.floor((await server.stats()).poolBytes / 4);
  await server.send('PATCH', '/v1/pool', JSON.stringify({ maxSize }));
  await load(server.uri(), corpus, FILL);
  const rows = [];
  for (const [name, workload] of Object.entries(SMALL_WORKLOADS)) {
    rows.push([name, ...mediansOf((await inTurn(corpus, [[server, workload]], effort))[0])]);
  }
  await load(server.uri(), corpus, CHECK);
  printTable(
    'With a working set four times the pool, over a swap file in the page cache',
    ['Workload', ...RUN_COLUMNS],
    rows,
  );
  await server.kill();
}
