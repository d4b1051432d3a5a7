import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidArgumentError, type Command } from 'commander';
import type { RestartView } from '#client';
import { parseDuration } from '#daemon';
import { codeOf } from '#system/errors';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure, failureOf } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { globalsOf } from '../invocation/globals.js';
import { print } from '../terminal/output.js';

const DEFAULT_TIMEOUT_SECONDS = 1800;
const POLL_MS = 50;

export function addRestart(program: Command): void {
  program
    .command('restart')
    .description('replace the daemon by the installed version, with its pages left in RAM')
    .option('--force', 'even if this host may be swapping on it, or a degraded device must be saved')
    .option('--timeout <time>', 'how long to wait for the new daemon (default: 30m)', seconds)
    .addHelpText('after', examples('restart', 'restart --config /etc/zswapd/config.yaml'))
    .action(async ({ force, timeout }: { force?: boolean; timeout?: number }, command: Command) => {
      const client = await connect(command);
      const restart = await client.restart({ force }).finally(() => client.close());
      await untilReplaced(command, restart, timeout ?? DEFAULT_TIMEOUT_SECONDS);
      const troubled = (await (await connect(command)).devices()).filter(({ state }) => state !== 'ok');
      print(command, restart, ({ version, savesBecause }) => [
        `zswapd ${version} is ready`,
        savesBecause === null
          ? 'The pages stayed in shared memory'
          : `The pages went through the disk. ${savesBecause}`,
        ...troubled.map(({ state, problem }) => `${state.toUpperCase()}  ${problem}`),
      ]);
    });
}

function seconds(text: string): number {
  const parsed = parseDuration(text);
  if (!parsed) throw new InvalidArgumentError('It must be a time such as 90s or 10m.');
  return parsed;
}

async function untilReplaced(
  command: Command,
  { pid, startedAtMs }: RestartView,
  timeoutSeconds: number,
): Promise<void> {
  // On another machine or in a container, the id means nothing here.
  const isWatchable = !(globalsOf(command).url ?? process.env.ZSWAPD_URL) && exists(pid);
  const endMs = performance.now() + 1000 * timeoutSeconds;
  for (; performance.now() < endMs; await sleep(POLL_MS)) {
    const found = await Promise.race([
      startTimeOf(command),
      sleep(endMs - performance.now(), undefined, { ref: false }),
    ]);
    if (found !== undefined && found !== startedAtMs) return;
    if (isWatchable && !exists(pid)) {
      throw new Failure(Exit.failed, 'The daemon has ended instead of restarting. Its log says why; start it again');
    }
  }
  throw new Failure(Exit.noDaemon, `The daemon has not come back within ${timeoutSeconds}s; see its log`);
}

/** Looks for the daemon each time, since it may come back on another port. */
async function startTimeOf(command: Command): Promise<number | undefined> {
  try {
    const client = await connect(command);
    return (await client.stats().finally(() => client.close())).startedAtMs;
  } catch (error) {
    if (failureOf(error).exitCode === Exit.noDaemon) return undefined;
    throw error;
  }
}

function exists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) === 'EPERM';
  }
}
