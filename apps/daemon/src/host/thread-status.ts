import { readFileSync } from 'node:fs';

/** The kernel's flags and the scheduling policy of one of this process's threads. */
export function threadStatus(threadId: number | string): { flags: number; policy: number } {
  const stat = readFileSync(`/proc/self/task/${threadId}/stat`, 'latin1');
  // The thread's name comes in brackets, and may have spaces in it.
  const fields = stat.slice(stat.lastIndexOf(')')).split(' ');
  return { flags: Number(fields[7]), policy: Number(fields[39]) };
}
