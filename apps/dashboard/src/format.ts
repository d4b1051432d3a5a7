export const PAGE_SIZE = 4096;

const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];

export interface Unit {
  readonly name: string;
  readonly sizeBytes: number;
}

export function unitFor(sizeBytes: number): Unit {
  const power = Math.max(0, Math.min(UNITS.length - 1, Math.floor(Math.log2(Math.abs(sizeBytes)) / 10)));
  return { name: UNITS[power], sizeBytes: 1024 ** power };
}

export function formatNumber(value: number, decimals = 0): string {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return value.toLocaleString('en', { ...digits, signDisplay: 'negative' }).replace('-', '−');
}

export function formatBytes(sizeBytes: number): string {
  const unit = unitFor(sizeBytes);
  return `${formatNumber(sizeBytes / unit.sizeBytes, 1).replace(/\.0$/, '')}\u00a0${unit.name}`;
}

export function formatCount(count: number, noun: string): string {
  return `${formatNumber(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 120) return `${Math.round(seconds)}\u00a0s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)}\u00a0min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)}\u00a0h` : `${Math.round(seconds / 86_400)}\u00a0days`;
}

export function formatClock(timeMs: number): string {
  return new Date(timeMs).toLocaleTimeString('en-GB');
}

export function sumOf(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0);
}
