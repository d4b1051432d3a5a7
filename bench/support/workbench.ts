import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, release, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const MIB = 2 ** 20;
export const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
export const MACHINE = `${cpus().length} cores (${cpus()[0].model}), Linux ${release()}, Node.js ${process.version}`;

/** Deleted at exit. */
export const SCRATCH = mkdtempSync(join(tmpdir(), 'zswapd-bench-'));
process.on('exit', () => rmSync(SCRATCH, { recursive: true, force: true }));
process.on('SIGINT', () => process.exit(130));

export interface Corpus {
  readonly file: string;
  readonly bytes: Buffer;
}

export function isInstalled(program: string): boolean {
  return spawnSync('sh', ['-c', 'command -v "$0"', program]).status === 0;
}

/** The given file, or pages captured from real programs just now, cut to whole MiB. */
export function loadCorpus(path: string | undefined): Corpus {
  if (path === undefined) execFileSync('python3', [join(ROOT, 'tools/capture-pages.py'), SCRATCH], { stdio: 'ignore' });
  const whole = readFileSync(path ?? join(SCRATCH, 'all.pages'));
  const bytes = whole.subarray(0, whole.length - (whole.length % MIB));
  if (bytes.length === 0) throw new Error(`${path} is smaller than 1 MiB`);
  const file = join(SCRATCH, 'corpus.pages');
  writeFileSync(file, bytes);
  console.log(`${bytes.length / MIB} MiB of ${path === undefined ? 'captured pages' : 'the given file'}; ${MACHINE}`);
  return { file, bytes };
}

export function percentile(values: Iterable<number>, share: number): number {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.floor(sorted.length * share)];
}

export function median(values: Iterable<number>): number {
  return percentile(values, 0.5);
}

/** As Markdown, ready for the docs. Numbers get three significant digits. */
export function printTable(
  title: string,
  header: readonly string[],
  rows: readonly (readonly (string | number)[])[],
): void {
  const show = (cell: string | number): string =>
    typeof cell === 'string' ? cell : cell.toLocaleString('en', { maximumSignificantDigits: 3 });
  const lines = [header, ...rows].map((row) => row.map(show));
  const widths = header.map((_, column) => Math.max(3, ...lines.map((line) => line[column].length)));
  lines.splice(
    1,
    0,
    widths.map((width) => '-'.repeat(width)),
  );
  const text = lines.map((line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`);
  console.log(`\n${title}\n\n${text.join('\n')}`);
}

/** Runs the parts that `only` names, separated by commas, or else all of them. */
export async function runParts(parts: Record<string, () => Promise<void>>, only: string | undefined): Promise<void> {
  for (const name of only?.split(',') ?? Object.keys(parts)) {
    if (!(name in parts)) throw new Error(`There is no part "${name}"; there are ${Object.keys(parts).join(', ')}`);
    await parts[name]();
  }
}
