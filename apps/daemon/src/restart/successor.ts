// Before a restart, the running daemon starts the installed version with its own command line and `--preflight`. That
// checks what a start would, and prints a `Successor`. The two may be different versions, so fields are only ever added.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { messageOf } from '#system';
import { ownArguments } from '../host/restart.js';

/** A plugin may print too. */
export const ANSWER_PREFIX = 'zswapd-successor ';
const PATIENCE_MS = 120_000;

export interface Successor {
  readonly version: string;
  readonly stateDir: string;
  readonly lockMemory: boolean;
  readonly sharedMemory: string;
  /** Without a key. A daemon that has one takes this up too, so adding a key saves no page in the clear. */
  readonly layout: string | null;
  readonly keyedLayout?: string | null;
  /** The types of the drivers that can recover. */
  readonly drivers: readonly string[];
  /** The `structureOf` each device in the config, as JSON. */
  readonly devices: readonly string[];
}

/** Throws what the installed version has to say against starting. */
export async function askSuccessor(): Promise<Successor> {
  const words = [...ownArguments(), '--preflight'].filter((word) => !word.startsWith('--inspect'));
  const options = { timeout: PATIENCE_MS, killSignal: 'SIGKILL' } as const;
  const { stdout } = await promisify(execFile)(process.execPath, words, options).catch((cause: unknown) => {
    const { stderr = '', killed } = cause as { stderr?: string; killed?: boolean };
    throw new Error(killed ? 'The check did not finish' : stderr.trim().slice(0, 4096) || messageOf(cause), { cause });
  });
  const answer = stdout.split('\n').findLast((line) => line.startsWith(ANSWER_PREFIX));
  if (!answer) throw new Error(`${process.argv[1]} does not answer as zswapd does`);
  return JSON.parse(answer.slice(ANSWER_PREFIX.length)) as Successor;
}
