import { CHECK, FILL, load, type LoadResult, type Workload } from '../support/load.js';
import { Server, Zswapd } from '../support/servers.js';
import { median, printTable, type Corpus } from '../support/workbench.js';

export interface Effort {
  readonly rounds: number;
  readonly seconds: number;
}

export const SMALL_WORKLOADS: Record<string, Workload> = {
  '4K random read, depth 1': { mode: 'randread', blockBytes: 4096, depth: 1 },
  '4K random read, depth 16': { mode: 'randread', blockBytes: 4096, depth: 16 },
  '4K random write, depth 1': { mode: 'randwrite', blockBytes: 4096, depth: 1 },
  '4K random write, depth 16': { mode: 'randwrite', blockBytes: 4096, depth: 16 },
};

export const WORKLOADS: Record<string, Workload> = {
  ...SMALL_WORKLOADS,
  '256K sequential read, depth 8': { mode: 'read', blockBytes: 256 * 1024, depth: 8 },
  '256K sequential write, depth 8': { mode: 'write', blockBytes: 256 * 1024, depth: 8 },
};

export type Run = LoadResult & { readonly cpu: number };

/** Runs the workload on each server in turn, round after round, so that they all meet the same noise. */
export async function inTurn(
  corpus: Corpus,
  contenders: readonly [Server, Workload, uri?: string][],
  { rounds, seconds }: Effort,
): Promise<Run[][]> {
  const runs = contenders.map((): Run[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, [server, workload, uri = server.uri()]] of contenders.entries()) {
      const cpuBefore = server.cpuSeconds;
      const result = await load(uri, corpus, { ...workload, seconds });
      runs[index].push({ ...result, cpu: ((server.cpuSeconds - cpuBefore) * 1e6) / result.requests });
    }
  }
  return runs;
}

export const RUN_COLUMNS = ['Requests/s', 'p50 µs', 'p99 µs', 'CPU µs', 'Client CPU %'];

export function mediansOf(runs: readonly Run[]): number[] {
  return (['perSecond', 'p50', 'p99', 'cpu', 'clientPercent'] as const).map((figure) =>
    median(runs.map((run) => run[figure])),
  );
}

/** The median over the rounds of how many times more requests a second the first answered. */
export function speedRatio(runs: readonly Run[], others: readonly Run[]): number {
  return median(runs.map((run, round) => run.perSecond / others[round].perSecond));
}

export async function againstPeers(corpus: Corpus, effort: Effort): Promise<void> {
  const servers = {
    zswapd: await Zswapd.start(),
    'nbdkit zstd': await Server.nbdkit('zstd'),
    'nbdkit plain': await Server.nbdkit('sparse'),
  };
  const all = Object.values(servers);
  for (const server of all) await load(server.uri(), corpus, FILL);
  const rows = [];
  for (const [name, workload] of Object.entries(WORKLOADS)) {
    const runs = await inTurn(
      corpus,
      all.map((server) => [server, workload]),
      effort,
    );
    for (const [index, server] of Object.keys(servers).entries()) {
      rows.push([index === 0 ? name : '', server, speedRatio(runs[index], runs[1]), ...mediansOf(runs[index])]);
    }
  }
  for (const server of all) await load(server.uri(), corpus, CHECK);
  const { engines } = await servers.zswapd.stats();
  printTable(
    `NBD on Unix sockets (lz4 by ${engines.lz4})`,
    ['Workload', 'Server', '× nbdkit zstd', ...RUN_COLUMNS],
    rows,
  );
  for (const server of all) await server.kill();
}
