import { ZswapError } from './errors.js';

/** Throws unless `value` is a whole number in the range. `Infinity` passes where it is the upper bound. */
export function checkWhole(name: string, value: number, least: number, most = Number.MAX_SAFE_INTEGER): number {
  if (value === most || (Number.isInteger(value) && value >= least && value <= most)) return value;
  const range = most >= Number.MAX_SAFE_INTEGER ? `of at least ${least}` : `from ${least} to ${most}`;
  throw new ZswapError('invalid_argument', `${name} must be a whole number ${range}, not ${value}`);
}

export function checkChoice<T extends string>(name: string, value: T, choices: readonly T[]): T {
  if (choices.includes(value)) return value;
  throw new ZswapError('invalid_argument', `${name} must be one of ${choices.join(', ')}, not "${value}"`);
}
