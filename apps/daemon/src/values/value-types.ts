// The kinds of single values in the config and in request bodies, each read as people write it.
import { messageOf, usableMemoryBytes } from '#system';
import { parseAddress } from './addresses.js';
import { durationHint, memoryHint, noLimitHint, sizeHint } from './hints.js';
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

/** Bytes, or text such as `20%`. A percentage is kept as text, so that saved settings follow a change in RAM. */
export type Amount = number | string;

export function percentIn(value: unknown): number | undefined {
  const digits = /^(\d+(?:\.\d+)?)\s*%$/.exec(wordOf(value))?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** A percentage is of the memory that this process may use now. `max` is `Infinity`. */
export function bytesOf(amount: Amount): number {
  if (typeof amount === 'number') return amount;
  const percent = percentIn(amount);
  return percent === undefined ? Infinity : Math.floor((usableMemoryBytes() * percent) / 100);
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
export const duration = scalar('a time such as 90s, 10m or 2h', parseDuration, NUMBER_OR_TEXT, durationHint);

/** An amount of RAM. */
export const memory = amount('', 0, Number.MAX_SAFE_INTEGER, 100);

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

/** A size, or a part of RAM. What is compressed, or lies on a disk, may be more than all of it. */
export function amount(range: string, least: number, most: number, mostPercent = Infinity): ValueType {
  const parse = (value: unknown): Amount | undefined => {
    const percent = percentIn(value);
    if (percent === undefined) return within(parseSize(value), least, most);
    const normal = wordOf(value).replace(/\s/g, '');
    return percent <= mostPercent && within(bytesOf(normal), least, most) !== undefined ? normal : undefined;
  };
  const hint = (word: string): string => {
    if ((percentIn(word) ?? 0) > mostPercent) return `; the most is ${mostPercent}%`;
    return (parseSize(word) ?? percentIn(word)) === undefined ? memoryHint(word) : '';
  };
  return scalar(`${A_SIZE}, or a part of RAM such as 20%${range && `, ${range}`}`, parse, NUMBER_OR_TEXT, hint);
}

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
  const parse = (value: unknown): unknown => choices.find((candidate) => candidate.toLowerCase() === wordOf(value));
  return scalar(`one of ${choices.join(', ')}`, parse, { type: 'string', enum: choices }, hint);
}

/** The same type, with advice that takes the place of its own wherever `hint` has some. */
export function hinted(type: ValueType, hint: (word: string) => string): ValueType {
  const explain = (value: unknown): string => {
    const advice = hint(wordOf(value));
    return advice ? type.explain(value).replace(/; did you mean \S+$/, '') + advice : type.explain(value);
  };
  return { ...type, explain };
}

/** The type's values, or one special word. */
export function orWord(type: ValueType, word: string): ValueType {
  return {
    parse: (value) => (wordOf(value) === word ? word : type.parse(value)),
    explain: (value) =>
      type.explain(value).replace(', not ', `, or "${word}", not `) + noLimitHint(wordOf(value), word),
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
