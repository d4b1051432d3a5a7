import { CHECK, FILL, load } from '../support/load.js';
import { Zswapd } from '../support/servers.js';
import { printTable, type Corpus } from '../support/workbench.js';
import { inTurn, mediansOf, speedRatio, WORKLOADS, type Effort } from './against-peers.js';

/** Measures this build beside another one, such as the last release, whose built checkout is in `releaseRoot`. */
export async function againstRelease(corpus: Corpus, effort: Effort, releaseRoot: string): Promise<void> {
  const smallPool = { pool: { maxSize: Math.floor(corpus.bytes.length / 10) } };
  const setups = [
    { suffix: '', config: {}, names: Object.keys(WORKLOADS) },
    { suffix: ', small pool', config: smallPool, names: ['4K random read, depth 16', '4K random write, depth 16'] },
  ];
  const rows = [];
  for (const { suffix, config, names } of setups) {
    const servers = [await Zswapd.start(config), await Zswapd.start(config, releaseRoot)];
    for (const server of servers) await load(server.uri(), corpus, FILL);
    for (const name of names) {
      const runs = await inTurn(
        corpus,
        servers.map((server) => [server, WORKLOADS[name]]),
        effort,
      );
      const [own, released] = runs.map(mediansOf);
      rows.push([name + suffix, speedRatio(runs[0], runs[1]), own[0], released[0], own[3], released[3]]);
    }
    for (const server of servers) await load(server.uri(), corpus, CHECK);
    for (const server of servers) await server.kill();
  }
  const columns = ['Workload', '× release', 'Requests/s', 'Release', 'CPU µs', 'Release'];
  printTable('Beside the release', columns, rows);
}
