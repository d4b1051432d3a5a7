import { Command, CommanderError } from 'commander';
import { ConfigError, VERSION } from '#daemon';
import { codeOf } from '#system/errors';
import { addAnalyze } from './commands/analyze.js';
import { addCgroups } from './commands/cgroups.js';
import { addCheckConfig } from './commands/check-config.js';
import { addDevices } from './commands/devices.js';
import { addDoctor } from './commands/doctor.js';
import { addFormatSwap } from './commands/format-swap.js';
import { addGuest } from './commands/guest.js';
import { addMaintenance } from './commands/maintenance.js';
import { addMakeKey } from './commands/make-key.js';
import { addPool } from './commands/pool.js';
import { addRestart } from './commands/restart.js';
import { addServe } from './commands/serve.js';
import { addSharedMemory } from './commands/shared-memory.js';
import { addStatus } from './commands/status.js';
import { addToken } from './commands/token.js';
import { addTransfers } from './commands/transfers.js';
import { examples } from './invocation/arguments.js';
import { Exit, EXIT_HELP, failureOf } from './invocation/failure.js';
import { addGlobals } from './invocation/globals.js';

const GROUPS = {
  'Run:': [addServe, addRestart, addCheckConfig, addToken, addMakeKey],
  'Look and change:': [addStatus, addDoctor, addGuest, addDevices, addCgroups, addPool],
  'Maintain:': [addMaintenance, addSharedMemory],
  'Files:': [addTransfers, addAnalyze, addFormatSwap],
};

function createProgram(): Command {
  const program = new Command('zswapd')
    .description("A compressed swap cache: Linux's zswap and zram in user space")
    .version(VERSION)
    .exitOverride()
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(`zswapd: ${usageLine(text)}\n`) })
    .addHelpText('after', examples('serve --size 8G --pool-size 1G', 'status --watch', 'help recompress'))
    .addHelpText('after', `\n${EXIT_HELP}`);
  addGlobals(program);
  for (const [heading, adders] of Object.entries(GROUPS)) {
    program.commandsGroup(heading);
    for (const add of adders) add(program);
  }
  return program.commandsGroup('Help:').helpCommand(true);
}

function usageLine(commanderText: string): string {
  const mistake = commanderText.replace(/^error: /, '').trim();
  return mistake.includes('\n') ? mistake.replaceAll('\n', ' ') : `${mistake} (see --help)`;
}

/** A closed pipe is no failure: a reader such as `head` leaves once it has enough. */
function leaveOnOutputError(error: Error): void {
  if (codeOf(error) === 'EPIPE') process.exit(Exit.done);
  process.stderr.write(`zswapd: Cannot write the output: ${error.message}\n`);
  process.exit(Exit.failed);
}

/** Runs one command, and resolves to its exit code. */
export async function run(argv: readonly string[]): Promise<number> {
  let running: Command | undefined;
  process.stdout.on('error', leaveOnOutputError);
  process.stderr.on('error', () => undefined);
  const program = createProgram().hook('preAction', (_, command) => {
    running = command;
    // The daemon has pages to keep, whatever becomes of its output.
    if (command.name() === 'serve') process.stdout.off('error', leaveOnOutputError);
  });
  try {
    await program.parseAsync(argv);
    return Exit.done;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? Exit.done : Exit.usage;
    const { exitCode, message } = failureOf(error, running);
    // Lines that start with FILE:LINE stay as editors know them.
    process.stderr.write(error instanceof ConfigError ? `${message}\n` : `zswapd: ${message}\n`);
    return exitCode;
  }
}
