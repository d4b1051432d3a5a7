import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { Exit, Failure } from '../invocation/failure.js';

/** Returns only if the person at the terminal agrees to `danger`, a sentence without its full stop. */
export async function confirm(danger: string): Promise<void> {
  if (!process.stdin.isTTY || !process.stderr.isTTY) throw new Failure(Exit.usage, `${danger}. Add --yes to go ahead`);
  process.stderr.write(`${danger}. Go ahead? [y/N] `);
  const lines = createInterface({ input: process.stdin, terminal: false });
  const [answer = ''] = (await Promise.race([once(lines, 'line'), once(lines, 'close')])) as string[];
  lines.close();
  if (!/^y(?:es)?$/i.test(answer.trim())) throw new Failure(Exit.failed, 'Nothing was changed');
}
