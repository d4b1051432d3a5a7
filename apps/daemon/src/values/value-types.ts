// The kinds of single values in the config and in request bodies, each read as people write it.
import { messageOf, usableMemoryBytes } from '#system';
import { parseAddress } from './addresses.js';
import { parseDuration, parseFlag, parseSize, parseWhole, wordOf } from './quantities.js';
import { nearest, quoted } from './suggestions.js';

export type JsonSchema = Record<string, unknown>;

/** A kind of value. `parse` gives its normal form, which must parse to itself, or `undefined` if it is wrong. */
export interface ValueType {
  readonly parse: (value: unknown) => unknown;
  /** Says what is wrong, following the key's name. */
  readonly explain: (value: unknown) => string;
  readonly schema: () => JsonSchema;
  readonly isNested?: boolean;
}

/** As long as a path can be. */
const MAX_TEXT_LENGTH = 4096;

export function isMapping(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function scalar(
  expected: string,
  parse: ValueType['parse'],
  schema: JsonSchema,
  hint?: (word: string) => string,
): ValueType {
  return {
    parse,
    explain: (value) => `must be ${expected}, not ${quoted(value)}${hint?.(wordOf(value)) ?? ''}`,
    schema: () => ({ ...schema, description: expected }),
  };
}

function within(value: number | undefined, least: number, most: number): number | undefined {
  return value !== undefined && value >= least && value <= most ? value : undefined;
}

function textOf(value: unknown): string | undefined {
  const trimmed = wordOf(value) === '' ? '' : String(value).trim();
  return trimmed === '' || trimmed.length > MAX_TEXT_LENGTH || /\p{Cc}/u.test(trimmed) ? undefined : trimmed;
}

/** A size, or a percentage of the memory that this process may use. */
export function parseMemory(value: unknown): number | undefined {
  const percent = /^(\d+(?:\.\d+)?)\s*%$/.exec(wordOf(value))?.[1];
  if (percent === undefined) return parseSize(value);
  return Number(percent) <= 100 ? Math.floor((usableMemoryBytes() * Number(percent)) / 100) : undefined;
}

function sizeHint(word: string): string {
  if (/^\d+(?:[,._' ]\d{3})+(?:\s*b|\s*bytes)?$/.test(word)) return '; leave out the separators';
  const pointed = word.replace(',', '.').toUpperCase();
  if (word.includes(',') && !/,\d{3}/.test(word) && parseMemory(pointed) !== undefined) {
    return `; write decimals with a point, as in ${pointed}`;
  }
  if (word.includes(',')) return '; write decimals with a point, and no separators';
  return /^[kmgtp]i?b?$/.test(word) ? `; put a number before the unit, as in 1${word.toUpperCase()}` : '';
}

const NUMBER_OR_TEXT = { oneOf: [{ type: 'number' }, { type: 'string' }] };
const A_SIZE = 'a size such as 4096, 512M or 1.5G';

export const text = scalar(`text on one line, of 1 to ${MAX_TEXT_LENGTH} characters`, textOf, { type: 'string' });
export const secret: ValueType = {
  parse: (value) => (wordOf(value) === '' ? undefined : String(value)),
  explain: () => 'must be text',
  schema: () => ({ type: 'string', format: 'password' }),
};
export const flag = scalar('true or false', parseFlag, { type: 'boolean' });
export const mapping = scalar('a mapping', (value) => (isMapping(value) ? value : undefined), { type: 'object' });
export const duration = scalar('a time such as 90s, 10m or 2h', parseDuration, NUMBER_OR_TEXT);
export const size = scalar(A_SIZE, parseSize, NUMBER_OR_TEXT, sizeHint);

/** A percentage is kept as text, so that saved settings follow a change in the machine's RAM. */
export const memory = scalar(
  `${A_SIZE}, or a part of RAM such as 20%`,
  (value) => (parseMemory(value) === undefined ? undefined : (parseSize(value) ?? wordOf(value).replace(/\s/g, ''))),
  NUMBER_OR_TEXT,
  sizeHint,
);

export const address = scalar(
  'HOST:PORT or unix:PATH',
  (value) => (parseAddress(textOf(value) ?? '') ? textOf(value) : undefined),
  { type: 'string' },
);

/** Older YAML reads `off` as false, so tools may write that. */
export const autoOffOrFolder = scalar(
  'auto, off or a folder',
  (value) => {
    const isOn = wordOf(value) === 'auto' || parseFlag(value);
    if (isOn !== undefined) return isOn ? 'auto' : 'off';
    return typeof value === 'string' ? textOf(value) : undefined;
  },
  { oneOf: [{ type: 'boolean' }, { type: 'string' }] },
);

export const fileMode = scalar(
  'octal permissions such as "660"',
  (value) => /^(?:0o?)?([0-7]{3})$/.exec(wordOf(value))?.[1],
  { type: 'string' },
);

export function sizeBetween(least: number, most: number, range: string): ValueType {
  return scalar(`${A_SIZE}, ${range}`, (value) => within(parseSize(value), least, most), NUMBER_OR_TEXT, sizeHint);
}

export function whole(least: number, most = Number.MAX_SAFE_INTEGER): ValueType {
  const range = most === Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
  const schema = { type: 'integer', minimum: least, maximum: most };
  return scalar(`a whole number ${range}`, (value) => within(parseWhole(value), least, most), schema);
}

export function percent(least: number): ValueType {
  const type = whole(least, 100);
  return { ...type, parse: (value) => type.parse(wordOf(value).replace(/%$/, '')) };
}

export function choice(choices: readonly string[]): ValueType {
  const hint = (word: string): string => (nearest(word, choices) ? `; did you mean ${nearest(word, choices)}?` : '');
  const parse = (value: unknown): unknown => choices.find((candidate) => candidate === wordOf(value));
  return scalar(`one of ${choices.join(', ')}`, parse, { type: 'string', enum: choices }, hint);
}

/** The type's values, or one special word. */
export function orWord(type: ValueType, word: string): ValueType {
  return {
    parse: (value) => (wordOf(value) === word ? word : type.parse(value)),
    explain: (value) => type.explain(value).replace(', not ', `, or "${word}", not `),
    schema: () => ({ anyOf: [type.schema(), { type: 'string', enum: [word] }] }),
  };
}

/** Text that `normalize` accepts; what it throws is the explanation. */
export function checkedText(normalize: (value: string) => string): ValueType {
  const attempt = (value: unknown): { normal?: string; failure?: string } => {
    try {
      const line = textOf(value);
      return line === undefined ? { failure: text.explain(value) } : { normal: normalize(line) };
    } catch (error) {
      return { failure: `is not valid. ${messageOf(error)}` };
    }
  };
  return { ...text, parse: (value) => attempt(value).normal, explain: (value) => attempt(value).failure ?? '' };
}
