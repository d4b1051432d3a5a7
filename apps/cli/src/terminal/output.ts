import type { Command } from 'commander';
import { formatSize } from '#daemon';
import { globalsOf } from '../invocation/globals.js';

/** Prints `data` with --json, and otherwise the lines for people. */
export function print<T>(command: Command, data: T, describe: (data: T) => string | string[]): void {
  const text = globalsOf(command).json ? JSON.stringify(data, undefined, 2) : [describe(data)].flat().join('\n');
  process.stdout.write(`${text}\n`);
}

/** Lines of columns. `alignment` has a `<` or a `>` for each; those that it leaves out go to the left. */
export function table(rows: readonly (readonly string[])[], alignment = ''): string[] {
  const widths: number[] = [];
  for (const row of rows) row.forEach((cell, column) => (widths[column] = Math.max(widths[column] ?? 0, cell.length)));
  const pad = (cell: string, column: number): string =>
    alignment[column] === '>' ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}

export function formatLimit(limit: number | 'max'): string {
  return limit === 'max' ? limit : formatSize(limit);
}

export function formatRatio(dataBytes: number, memoryBytes: number): string {
  return dataBytes > 0 && memoryBytes > 0 ? (dataBytes / memoryBytes).toFixed(2) : '-';
}

export function formatPercent(part: number, whole: number): string {
  return whole > 0 ? `${Math.round((100 * part) / whole)}%` : '-';
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}
