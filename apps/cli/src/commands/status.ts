import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidArgumentError, type Command } from 'commander';
import { examples } from '../invocation/arguments.js';
import { Exit, failureOf } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { globalsOf } from '../invocation/globals.js';
import { COLUMN_HELP, statusLines, type Status } from '../reports/status-report.js';
import { print } from '../terminal/output.js';

const DEFAULT_INTERVAL_SECONDS = 2;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export function addStatus(program: Command): void {
  program
    .command('status')
    .description('show what each device holds, and the RAM that it takes')
    .option('-w, --watch [seconds]', `show it again every ${DEFAULT_INTERVAL_SECONDS} seconds, or as given`, interval)
    .option('-b, --bytes', 'give exact sizes')
    .addHelpText('after', `\n${COLUMN_HELP}\n${examples('status', 'status --watch 5', 'status --json')}`)
    .action(async ({ watch, bytes = false }: { watch?: number | true; bytes?: boolean }, command: Command) => {
      const describe = (status: Status): string[] => statusLines(status, bytes);
      if (watch === undefined) return print(command, await readStatus(command), describe);
      await keepShowing(command, watch === true ? DEFAULT_INTERVAL_SECONDS : watch, describe);
    });
}

function interval(text: string): number {
  const seconds = Number(text.replace(/s$/, ''));
  if (seconds >= 0.1 && seconds <= 86_400) return seconds;
  throw new InvalidArgumentError('It must be a number of seconds from 0.1 to 86400.');
}

/** Looks for the daemon each time, since it may come back on another port. */
async function readStatus(command: Command): Promise<Status> {
  const client = await connect(command);
  try {
    const [stats, pool, devices] = await Promise.all([client.stats(), client.pool(), client.devices()]);
    return { stats, pool, devices };
  } finally {
    client.close();
  }
}

async function keepShowing(command: Command, seconds: number, describe: (status: Status) => string[]): Promise<void> {
  const { json } = globalsOf(command);
  const clear = process.stdout.isTTY && !json ? CLEAR_SCREEN : '';
  for (let isFirst = true; ; isFirst = false) {
    try {
      const status = await readStatus(command);
      process.stdout.write(json ? `${JSON.stringify(status)}\n` : `${clear}${describe(status).join('\n')}\n\n`);
    } catch (error) {
      const { exitCode, message } = failureOf(error);
      if (isFirst || exitCode !== Exit.noDaemon) throw error;
      process.stdout.write(clear);
      process.stderr.write(`zswapd: ${message}\n`);
    }
    await sleep(seconds * 1000);
  }
}
