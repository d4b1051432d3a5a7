import type { Command } from 'commander';
import { ZswapClientError } from '#client';
import { COMMAND, ConfigError } from '#daemon';
import { codeOf, messageOf } from '#system/errors';

export const Exit = { done: 0, failed: 1, usage: 2, noDaemon: 3, denied: 4, noRoom: 5, findings: 6 } as const;

export const EXIT_HELP = `Exit codes:
  0 done    1 failed    2 wrong usage or config    3 no daemon reached    4 token missing or refused    5 no room
  6 the doctor has findings`;

/** Ends a command with one line and an exit code. */
export class Failure extends Error {
  constructor(
    readonly exitCode: number,
    message: string,
  ) {
    super(message);
  }
}

/** What to tell the user about an error of `command`. */
export function failureOf(error: unknown, command?: Command): Failure {
  if (error instanceof Failure) return error;
  if (error instanceof ConfigError) return new Failure(Exit.usage, error.message);
  if (error instanceof ZswapClientError) return clientFailure(error, command);
  return new Failure(Exit.failed, messageOf(error));
}

function clientFailure(error: ZswapClientError, command: Command | undefined): Failure {
  const { reason, status, message, errors } = error;
  if (errors.length > 0) {
    return new Failure(Exit.usage, errors.map((each) => `${flagOf(each.key, command)} ${each.message}`).join('. '));
  }
  if (reason === 'unreachable') return new Failure(Exit.noDaemon, `${message}. ${connectionAdvice(error)}`);
  if (reason === 'bad_response') return new Failure(Exit.noDaemon, `${message}. Check --url`);
  if (reason === 'unauthorized' || reason === 'forbidden') {
    return new Failure(Exit.denied, `${message}. Use ZSWAPD_TOKEN or --token`);
  }
  if (reason === 'pages_lost') return new Failure(Exit.failed, `${message}; "${COMMAND} reset" does that`);
  if (status === 507) return new Failure(Exit.noRoom, message);
  if (status === 400 || reason === 'invalid_argument') return new Failure(Exit.usage, message);
  return new Failure(Exit.failed, reason === 'in_use' ? message.replace(/ force /, ' --force ') : message);
}

function connectionAdvice({ cause }: ZswapClientError): string {
  const code = codeOf(cause) ?? '';
  if (/CERT|VERIFY/.test(code))
    return "Give the daemon's authority with --ca-file, and a name that its certificate bears";
  if (code === 'EPROTO') return 'If the daemon has no TLS, use http://';
  if (code === 'ECONNRESET' || code === 'EPIPE') return "See the daemon's log; if it has TLS, use https://";
  return `Start it with "${COMMAND} serve", or say where it is with --state-dir, --config or --url`;
}

/** The daemon names keys, and the user typed flags. */
function flagOf(key: string, command: Command | undefined): string {
  const names = [key.replace(/\.(\w)/g, (_, letter: string) => letter.toUpperCase()), ...key.split(/\W+/)];
  const options = names.map((name) => command?.options.find((option) => option.attributeName() === name));
  return options.find(Boolean)?.long ?? key;
}
