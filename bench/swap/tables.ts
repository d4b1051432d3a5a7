import { basename } from 'node:path';
import { PAGE_SIZE } from '#system';
import { median, MIB, printTable } from '../support/workbench.js';
import type { Measured } from './measure.js';
import { POOLS, type PoolName, type Run } from './pools.js';
import type { Trace } from './trace.js';

type Row = (string | number)[];

export function medianOf(runs: readonly Run[], figure: (run: Run) => number): number {
  return median(runs.map(figure));
}

/** The worst round counts, since one failed store is one too many. */
export function failedWritesOf(runs: readonly Run[]): number {
  return Math.max(...runs.map((run) => run.failedWrites));
}

export function printTrace(trace: Trace): void {
  const { file, requests, pageCounts, last, livePages } = trace;
  const counts = [
    requests.length,
    pageCounts.W,
    pageCounts.R,
    pageCounts.T,
    trace.fullest().count,
    last.count,
    livePages,
  ];
  printTable(
    `The trace ${basename(file)}`,
    ['Requests', 'Pages written', 'Read', 'Trimmed', 'Held at most', 'Held at the end', 'Live', 'Held ÷ live'],
    [[...counts.map((count) => count.toLocaleString('en')), last.count / livePages]],
  );
}

export function printReplays(measured: Measured): void {
  const servers = labelledRuns(measured);
  if (servers.length === 0) return;
  const { trace, zram, fullestZramBytes } = measured;
  const latencyRow = (runs: Run[], kind: 'reads' | 'writes'): Row =>
    [0, 1, 2].map((index) => medianOf(runs, (run) => run[kind][index]));
  printTable(
    'Time, with one request in flight and no pauses',
    ['Server', 'Seconds', 'CPU seconds', 'Read p50 µs', 'p99', 'p99.9', 'Write p50 µs', 'p99', 'p99.9'],
    servers.map(([label, runs]) => [
      label,
      medianOf(runs, (run) => run.seconds),
      medianOf(runs, (run) => run.cpuSeconds),
      ...latencyRow(runs, 'reads'),
      ...latencyRow(runs, 'writes'),
    ]),
  );

  printTable(
    `The disk. "1 × zram" is ${(fullestZramBytes / MIB).toFixed(1)} MiB`,
    ['Server', 'Pages read from disk', '% of reads', 'Pages written to disk', 'On disk at the end', 'Failed writes'],
    servers.map(([label, runs]) => [
      label,
      medianOf(runs, (run) => run.diskReads),
      medianOf(runs, (run) => (100 * run.diskReads) / trace.pageCounts.R),
      medianOf(runs, (run) => run.diskWrites),
      medianOf(runs, (run) => run.pagesOnDisk),
      failedWritesOf(runs),
    ]),
  );

  // A trace does not tell which pages are dead, so they are taken to be like the others, in RAM and on disk.
  const liveShare = trace.livePages / trace.last.count;
  const densityRow = (label: string, pageCount: number, memoryBytes: number, share = liveShare): Row => {
    const density = (pageCount * PAGE_SIZE) / memoryBytes;
    const zramDensity = (trace.last.count * PAGE_SIZE) / zram.usedBytes.zstd;
    return [label, memoryBytes / MIB, density, density / zramDensity, density * share, (density * share) / zramDensity];
  };
  const rows = Object.entries(zram.usedBytes).map(([codec, usedBytes]) =>
    // zram is told of each slot that is freed, so all that it holds is live.
    densityRow(`Linux ${zram.kernel} zram, ${codec}`, trace.last.count, usedBytes, 1),
  );
  for (const [label, runs] of servers) {
    const pageCount = medianOf(runs, (run) => run.pagesInRam);
    rows.push(
      densityRow(
        label,
        pageCount,
        medianOf(runs, (run) => run.memoryBytes),
      ),
    );
    if (runs[0].coldBytes) rows.push(densityRow(`${label}, recompressed`, pageCount, runs[0].coldBytes));
  }
  const columns = ['Server', 'MiB', 'Held pages ÷ memory', '× zram, zstd', 'Live pages ÷ memory', '× zram, zstd'];
  printTable('Pages in RAM at the end', columns, rows);
}

function labelledRuns({ own, release, nbdkit }: Measured): [label: string, runs: Run[]][] {
  const all: [string, Run[] | undefined][] = (Object.keys(POOLS) as PoolName[]).flatMap((name) => [
    [`zswapd, ${POOLS[name].label}`, own[name]],
    [`Release, ${POOLS[name].label}`, release[name]],
  ]);
  all.push(['nbdkit, zstd', nbdkit]);
  return all.flatMap(([label, runs]) => (runs?.length ? [[label, runs]] : []));
}
