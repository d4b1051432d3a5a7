import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

/** Resolves to the standard output of an outside program, or rejects with its `code` and `stderr`. */
export async function run(program, args, { timeoutMs = 120_000, cwd = undefined } = {}) {
  return (await promisify(execFile)(program, args, { timeout: timeoutMs, cwd, encoding: 'utf8', maxBuffer: 2 ** 26 }))
    .stdout;
}
