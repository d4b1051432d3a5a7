import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CHECK, FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { printTable, SCRATCH, type Corpus } from '../support/workbench.js';
import { inTurn, mediansOf, SMALL_WORKLOADS, speedRatio, type Effort } from './against-peers.js';

/** Measures two daemons that differ only in the key: with all pages in RAM, and with a pool of a quarter of that. */
export async function encryption(corpus: Corpus, effort: Effort): Promise<void> {
  const keyFile = join(SCRATCH, 'key');
  writeFileSync(keyFile, randomBytes(32).toString('hex'), { mode: 0o600 });
  const servers = [await Zswapd.start({ encryption: { keyFile } }), await Zswapd.start()];
  const measure = async (title: string): Promise<void> => {
    for (const server of servers) await load(server.uri(), corpus, FILL);
    const rows = [];
    for (const [name, workload] of Object.entries(SMALL_WORKLOADS)) {
      const contenders = servers.map((server): [Zswapd, typeof workload] => [server, workload]);
      const [keyed, plain] = await inTurn(corpus, contenders, effort);
      const [[keyedRate, , , keyedCpu], [plainRate, , , plainCpu]] = [keyed, plain].map(mediansOf);
      rows.push([name, speedRatio(keyed, plain), keyedRate, plainRate, keyedCpu, plainCpu]);
    }
    for (const server of servers) await load(server.uri(), corpus, CHECK);
    printTable(title, ['Workload', 'Key ÷ no key', 'Requests/s, key', 'No key', 'CPU µs, key', 'No key'], rows);
  };

  await measure('Encryption, with all pages in RAM');
  const maxSize = Math.floor((await servers[1].stats()).poolBytes / 4);
  for (const server of servers) await server.send('PATCH', '/v1/pool', JSON.stringify({ maxSize }));
  await measure('Encryption, with a working set four times the pool, over a swap file in the page cache');
  for (const server of servers) await server.kill();
}
