import { median, printTable } from '../support/workbench.js';
import type { Measured } from './measure.js';
import type { Run } from './pools.js';
import { failedWritesOf, medianOf } from './tables.js';

/** `figure` is missing where its part did not run, and NaN where there was nothing to measure. */
type Target = readonly [what: string, figure: number | undefined, bound: 'at most' | 'at least', limit: number];

/** Runs of one build differ by about this much. */
const NOISE = 1.05;

export function printTargets(measured: Measured, imageDensity: number | undefined): void {
  const { trace, zram, own, release, pressedReads } = measured;
  const diskReadPercent = (run: Run): number => (100 * run.diskReads) / trace.pageCounts.R;
  const coldBytes = own.unlimited?.[0].coldBytes;
  const targets: Target[] = [
    ['0.9 × zram: % of reads that go to disk', own.tight && medianOf(own.tight, diskReadPercent), 'at most', 2],
    ["0.9 × zram: disk writes ÷ the release's", ratio('diskWrites', own.tight, release.tight), 'at most', 1 / 3],
    ["0.9 × zram: time ÷ an unlimited pool's", ratio('seconds', own.tight, own.unlimited), 'at most', 1.5],
    ['1 × zram, RAM only: failed writes', own.ram && failedWritesOf(own.ram), 'at most', 0],
    ['Cold density ÷ zram with zstd: images', imageDensity, 'at least', 1.46],
    [
      "Cold density ÷ zram with zstd: the trace's last pages",
      coldBytes && zram.usedBytes.zstd / coldBytes,
      'at least',
      1.5,
    ],
    [
      'Median read of a page recompressed under pressure, µs',
      pressedReads && (median(pressedReads) ?? NaN),
      'at most',
      20,
    ],
    ["Unlimited: time ÷ the release's", ratio('seconds', own.unlimited, release.unlimited), 'at most', NOISE],
  ];
  printTable('Targets', ['What', 'Measured', 'Target', 'Result'], targets.map(rowOf));
}

/** The median of the rounds' ratios. */
function ratio(figure: 'seconds' | 'diskWrites', runs?: Run[], others?: Run[]): number | undefined {
  if (!runs || !others) return undefined;
  return median(runs.slice(0, others.length).map((run, round) => run[figure] && run[figure] / others[round][figure]));
}

function rowOf([what, figure, bound, limit]: Target): (string | number)[] {
  const target = `${bound} ${Number(limit.toPrecision(3))}`;
  if (figure === undefined) return [what, '', target, 'not run'];
  const isMet = bound === 'at most' ? figure <= limit : figure >= limit;
  return [what, Number.isNaN(figure) ? 'no such page' : figure, target, isMet ? 'met' : 'missed'];
}
