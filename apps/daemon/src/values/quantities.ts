// Each parser gives `undefined` for what it does not understand, and never guesses.
// The command line loads this file, so it imports nothing.

const SIZE_UNITS = ['', 'k', 'm', 'g', 't', 'p'];
const SECONDS_IN: Record<string, number> = { '': 1, s: 1, sec: 1, m: 60, min: 60, h: 3600, d: 86_400 };
const FLAGS = new Map<string, boolean>([
  ...['true', 'yes', 'y', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'n', 'off', '0'].map((word) => [word, false] as const),
]);

/** Text as it is compared: any scalar, trimmed and in lower case. */
export function wordOf(value: unknown): string {
  return ['string', 'number', 'boolean'].includes(typeof value) ? String(value).trim().toLowerCase() : '';
}

function safe(value: number): number | undefined {
  return Number.isSafeInteger(value) ? value : undefined;
}

export function parseWhole(value: unknown): number | undefined {
  const word = wordOf(value);
  return /^(?:[+-]?\d+(?:\.0)?|0x[\da-f]+)$/.test(word) ? safe(Number(word)) : undefined;
}

/** Bytes, from a number or from text such as `512M`, `512MiB`, `512 mb`, `1.5G` or `0x1000`. Units are powers of 1024. */
export function parseSize(value: unknown): number | undefined {
  const match = /^(0x[\da-f]+|\d+(\.\d+)?)\s*(?:([kmgtp])(?:i?b|i)?|b|bytes)?$/.exec(wordOf(value));
  if (!match) return undefined;
  const [, digits, fraction, unit = ''] = match;
  // A part of a byte is a slip, such as a forgotten unit or a thousands separator.
  if (fraction && fraction !== '.0' && !unit) return undefined;
  return safe(Math.floor(Number(digits) * 1024 ** SIZE_UNITS.indexOf(unit)));
}

/** Whole seconds, from a number or from text such as `90s`, `10m`, `1.5h` or `1d`. */
export function parseDuration(value: unknown): number | undefined {
  const match = /^(\d+(?:\.\d+)?)\s*(s|sec|m|min|h|d|)$/.exec(wordOf(value));
  return match ? safe(Math.ceil(Number(match[1]) * SECONDS_IN[match[2]])) : undefined;
}

export function parseFlag(value: unknown): boolean | undefined {
  return FLAGS.get(wordOf(value));
}
