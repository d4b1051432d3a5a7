import { usableMemoryBytes } from '#system';
import { parseSize, wordOf } from './quantities.js';

/** A size, or a percentage of the memory that this process may use. */
export function parseMemory(value: unknown): number | undefined {
  const percent = /^(\d+(?:\.\d+)?)\s*%$/.exec(wordOf(value))?.[1];
  if (percent === undefined) return parseSize(value);
  return Number(percent) <= 100 ? Math.floor((usableMemoryBytes() * Number(percent)) / 100) : undefined;
}
