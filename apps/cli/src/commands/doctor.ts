import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import { ZswapClientError, type DoctorView } from '#client';
import { COMMAND } from '#daemon';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure, failureOf } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { doctorLines, findingCount } from '../reports/doctor-report.js';
import { counted, print } from '../terminal/output.js';

/** The daemon gives up on a hung disk well before this. */
const PATIENCE_SECONDS = 15;

export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('check the daemon and its host, and give the remedy for each finding')
    .addHelpText(
      'after',
      `\nIt exits with ${Exit.findings} if there is a finding.\n${examples('doctor', 'doctor --json')}`,
    )
    .action(async (_, command: Command) => {
      const view = await Promise.race([examine(command), silence()]).catch(explain);
      print(command, view, () => doctorLines(view, process.stdout.columns));
      if (view.status !== 'ok') throw new Failure(Exit.findings, counted(findingCount(view), 'finding'));
    });
}

async function examine(command: Command): Promise<DoctorView> {
  const client = await connect(command);
  return client.doctor().finally(() => client.close());
}

async function silence(): Promise<never> {
  await sleep(PATIENCE_SECONDS * 1000, undefined, { ref: false });
  const advice = 'If it was suspended, send it SIGCONT. Otherwise see its log, and whether the host is out of memory';
  throw new Failure(Exit.noDaemon, `The daemon has not answered for ${PATIENCE_SECONDS} s. ${advice}`);
}

function explain(error: unknown): never {
  if (error instanceof ZswapClientError && error.reason === 'not_found') {
    throw new Failure(
      Exit.failed,
      'This daemon is of a version that has no doctor; stop it, and start the installed one',
    );
  }
  const { exitCode, message } = failureOf(error);
  if (exitCode !== Exit.noDaemon || error instanceof Failure) throw error;
  throw new Failure(exitCode, `${message}. If it does not start, its log or "${COMMAND} check-config" says why`);
}
