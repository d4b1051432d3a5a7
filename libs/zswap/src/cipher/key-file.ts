// A key file holds 64 hexadecimal digits, with any white space around them. No message here quotes what a file holds.
import { closeSync, constants, fstatSync, openSync, readFileSync } from 'node:fs';
import { codeOf } from '#system';
import { ZswapError } from '../errors.js';
import { KEY_BYTES } from './key.js';

const DIGITS = 2 * KEY_BYTES;
const MAX_FILE_BYTES = 4096;
const CAUSES: Record<string, string | undefined> = {
  ENOENT: 'does not exist',
  EACCES: 'may not be read by this user',
};

export function readKeyFile(path: string): Buffer {
  const text = readText(path).trim();
  if (text.length === DIGITS && /^[\da-f]+$/i.test(text)) return Buffer.from(text, 'hex');
  const found = text.length === DIGITS ? 'other characters too' : `${text.length} characters`;
  throw mistake(path, `must hold ${DIGITS} hexadecimal digits, and has ${found}`);
}

function readText(path: string): string {
  let descriptor: number | undefined;
  try {
    // Without O_NONBLOCK, a pipe in the file's place would hold the process for ever.
    descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    const facts = fstatSync(descriptor);
    if (facts.isFile() && facts.size <= MAX_FILE_BYTES) return readFileSync(descriptor, 'utf8');
  } catch (error) {
    // The system's own message is left out, since it repeats the path.
    throw mistake(path, CAUSES[codeOf(error) ?? ''] ?? `cannot be read (${codeOf(error)})`);
  } finally {
    if (descriptor !== undefined) closeSync(descriptor);
  }
  throw mistake(path, `is not a small file of ${DIGITS} hexadecimal digits`);
}

/** Somebody may have put the key itself where its path belongs. */
function mistake(path: string, problem: string): ZswapError {
  return new ZswapError('invalid_argument', `The key file ${withoutKeys(String(path))} ${problem}`);
}

/** Hides whatever looks like a key, or like half of one. */
function withoutKeys(text: string): string {
  return text.replace(/[\da-f]{32,}/gi, '(hidden)');
}
