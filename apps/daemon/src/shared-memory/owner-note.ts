// The file `owner`, which the daemon adds to its cache's folder in shared memory. Only `zswapd shared-memory` reads it.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const FILE = 'owner';

export interface OwnerNote {
  readonly version: 1;
  readonly stateDir: string;
  readonly pid: number;
  /** Tells the process from a later one with the same id. A restart in place keeps both. */
  readonly startTicks: string | undefined;
}

export function writeOwnerNote(folder: string, stateDir: string): void {
  const note: OwnerNote = { version: 1, stateDir, pid: process.pid, startTicks: startTicksOf(process.pid) };
  writeFileSync(join(folder, FILE), JSON.stringify(note), { mode: 0o600 });
}

/** @param read gives a file of the folder by its name */
export function readOwnerNote(read: (name: string) => string): OwnerNote | undefined {
  try {
    const note = JSON.parse(read(FILE)) as OwnerNote;
    return note.version === 1 && typeof note.stateDir === 'string' && Number.isInteger(note.pid) ? note : undefined;
  } catch {
    return undefined;
  }
}

export function isRunning({ pid, startTicks }: OwnerNote): boolean {
  return startTicks !== undefined && startTicksOf(pid) === startTicks;
}

/** Gives `undefined` for a process that has ended. */
function startTicksOf(pid: number): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')')).split(' ');
    return fields[1] === 'Z' ? undefined : fields[20];
  } catch {
    return undefined;
  }
}
