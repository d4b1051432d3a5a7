// Our spelling of values that are written as zram-generator, zramctl, the kernel or systemd takes them. Each function
// gets a refused value in lower case, and returns the end of the message, or nothing.
import { usableMemoryBytes } from '#system';
import { formatSize } from '../text/format-size.js';
import { parseSize } from './quantities.js';

const MIB = 2 ** 20;
const NUMBER = String.raw`\d+(?:\.\d+)?`;

/** The kernel's codecs that we have under another name or not at all, and what comes closest. */
const CODECS: readonly [name: RegExp, algo: string, level?: number][] = [
  [/^lz4-?hc$/, 'lz4', 9],
  [/^(?:lz4|lzo|lzo-rle|842)$/, 'lz4'],
  [/^(?:zstd|zstandard)$/, 'zstd'],
  [/^(?:deflate|deflate-iaa|zlib|gzip)$/, 'deflate'],
];

const SECONDS_IN: readonly [unit: RegExp, seconds: number][] = [
  [/^(?:ms|msec|milliseconds?)$/, 0.001],
  [/^(?:s|secs?|seconds?)$/, 1],
  [/^(?:m|mins?|minutes?)$/, 60],
  [/^(?:h|hrs?|hours?)$/, 3600],
  [/^(?:d|days?)$/, 86_400],
  [/^(?:w|weeks?)$/, 604_800],
];

export function sizeHint(word: string): string {
  if (/^\d+(?:[,._' ]\d{3})+(?:\s*b|\s*bytes)?$/.test(word)) return '; leave out the separators';
  if (/^\d+,(?!\d{3})\d+\s*(?:[kmgtp]i?b?|%)$/.test(word))
    return `; write decimals with a point, as in ${word.replace(',', '.').toUpperCase()}`;
  if (/^[\d.]*,/.test(word)) return '; write decimals with a point, and no separators';
  return /^[kmgtp]i?b?$/.test(word) ? `; put a number before the unit, as in 1${word.toUpperCase()}` : '';
}

/** For a size that may be a part of RAM. */
export function memoryHint(word: string): string {
  const formula = word.replace(/\s/g, '');
  if (formula.length > 80) return '';
  // zram-fraction, unless the point separates thousands.
  if (/^(?:0?\.\d+|[1-3]\.\d\d?)$/.test(formula)) return `; for a part of RAM write ${termOf(`ram*${formula}`)?.text}`;
  if (/^(?:min|max)\(/.test(formula)) return extremeHint(formula);
  const term = termOf(formula);
  if (term && /ram|mem|[*/]|percent|pct/.test(formula)) return `; write ${term.text}`;
  if (/\bram\b/.test(word)) return '; there are no formulas, so write a part of RAM, as in 50%';
  return sizeHint(word);
}

/** For `min(ram / 2, 4096)` and the like. */
function extremeHint(formula: string): string {
  const parts = formula.replace(/^...\(|\)$/g, '').split(',');
  const terms = parts.flatMap((part) => termOf(part) ?? []);
  if (terms.length < parts.length) return '; there are no formulas, so write a size or a part of RAM, as in 50%';
  const bytes = Math[formula.startsWith('min') ? 'min' : 'max'](...terms.map((term) => term.bytes));
  const choices = terms.map(({ text }) => text).join(' or ');
  return `; there are no formulas, so write ${choices} (on this machine it comes to ${formatSize(bytes)})`;
}

/** A product such as `ram*3/4` or `8*1024`. As in zram-generator, a plain number counts MiB. */
function termOf(formula: string): { text: string; bytes: number } | undefined {
  const product = formula.replace(/^([\d.]+)(?:%|percent|pct)(?:of)?(?:ram|mem|memory)?$/, 'ram*$1/100');
  const factor = String.raw`(?:\d*\.)?\d+(?:[kmgt]i?b?)?`;
  if (!new RegExp(`^(?:ram|${factor})(?:\\*ram|[*/]${factor})*$`).test(product)) return undefined;
  let amount = 1;
  for (const [, operator, text] of product.matchAll(/([*/]?)([^*/]+)/g)) {
    const value = text === 'ram' ? 1 : /\d$/.test(text) ? Number(text) : (parseSize(text) ?? NaN);
    amount = operator === '/' ? amount / value : amount * value;
  }
  const ramCount = product.split('ram').length - 1;
  if (!(amount > 0 && amount < Infinity) || ramCount > 1) return undefined;
  if (ramCount === 1) return { text: `${Number((amount * 100).toFixed(2))}%`, bytes: amount * usableMemoryBytes() };
  const bytes = /[kmgt]/.test(product) ? amount : amount * MIB;
  return { text: formatSize(bytes), bytes };
}

interface Codec {
  readonly algo: string;
  readonly level?: number;
}

/** Reads `zstd(level=3)`, `zstd:3`, `algo=zstd level=3`, `lz4hc`, and lists of them. */
function codecsIn(word: string): Codec[] {
  const items = word.replace(/[\s,(]+level\s*=\s*/g, ':').split(/[\s,()]+/);
  return items.flatMap((item) => {
    const [, name = '', digits] = /^(?:algo=)?(.+?)(?:[:-](-?\d+))?$/.exec(item) ?? [];
    const [, algo, level] = CODECS.find(([pattern]) => pattern.test(name)) ?? [];
    return algo ? { algo, level: digits ? Number(digits) : level } : [];
  });
}

function asItem({ algo, level }: Codec): string {
  return level === undefined ? algo : `{ algo: ${algo}, level: ${level} }`;
}

export function compressorHint(word: string): string {
  const [first, ...others] = codecsIn(word);
  if (!first) return '';
  const keys = [`compressor: ${first.algo}`];
  if (first.level !== undefined) keys.push(`level: ${first.level}`);
  if (others.length > 0) keys.push(`recompression: { codecs: [${others.map(asItem).join(', ')}] }`);
  return `; in pool, write ${keys.join(', ')}`;
}

export function codecHint(word: string): string {
  const items = codecsIn(word).map(asItem);
  return items.length > 0 ? `; write ${items.length > 1 ? `[${items.join(', ')}]` : items[0]}` : '';
}

/** From systemd's time spans, such as `1h 30min` and `2 weeks`. */
function secondsIn(word: string): number | undefined {
  const part = new RegExp(`(${NUMBER})\\s*([a-z]+)\\s*`, 'g');
  if (word === '' || word.length > 64 || word.replace(part, '') !== '') return undefined;
  let seconds = 0;
  for (const [, count, unit] of word.matchAll(part))
    seconds += Number(count) * (SECONDS_IN.find(([pattern]) => pattern.test(unit))?.[1] ?? NaN);
  return Number.isNaN(seconds) ? undefined : seconds;
}

export function durationHint(word: string): string {
  const seconds = Math.ceil(secondsIn(word) ?? 0);
  const units = Object.entries({ d: 86_400, h: 3600, m: 60, s: 1 });
  const [unit, length] = units.find(([, length]) => seconds % length === 0) ?? [];
  return length && seconds > 0 ? `; write ${seconds / length}${unit}` : '';
}

export function millisecondsHint(word: string): string {
  const seconds = secondsIn(word);
  return seconds ? `; write ${Math.round(seconds * 1000)}` : '';
}

/** @param ours the word that stands for no limit */
export function noLimitHint(word: string, ours: string): string {
  const isNoLimit = /^(?:infinity|infinite|\.?inf|unlimited|none|off|-1|max|never)$/.test(word);
  return isNoLimit && ['max', 'never'].includes(ours) ? `; for no limit write ${ours}` : '';
}

/** For a backing store that is named as zram's backing_dev or redis-cli's -u would be. */
export function backingHint(word: string): string {
  if (/^(?:redis|valkey|unix).*:/.test(word)) return '; write { type: redis, nodes: URL }';
  if (['swapfile', 'image', 'redis'].includes(word)) return `; write { type: ${word} }`;
  return word.includes('/') ? '; write { type: swapfile, path: PATH }' : '';
}
