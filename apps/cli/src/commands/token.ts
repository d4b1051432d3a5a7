import type { Command } from 'commander';
import { readToken } from '#client/internal';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { findHome } from '../invocation/find-daemon.js';
import { globalsOf } from '../invocation/globals.js';
import { print } from '../terminal/output.js';

export function addToken(program: Command): void {
  program
    .command('token')
    .description('print the token for REST and the dashboard')
    .option('--read-only', 'the one that can see figures, but neither pages nor changes')
    .addHelpText('after', examples('token', 'token --read-only --state-dir /var/lib/zswapd'))
    .action(async ({ readOnly }: { readOnly?: boolean }, command: Command) => {
      const flags = globalsOf(command);
      if (flags.url !== undefined)
        throw new Failure(Exit.usage, 'A token cannot be fetched from --url; give --state-dir');
      const variable = readOnly ? 'ZSWAPD_READ_TOKEN' : 'ZSWAPD_TOKEN';
      const { stateDir } = await findHome(flags, process.env);
      const token = process.env[variable]?.trim() || (await readToken(stateDir, readOnly));
      if (token === undefined) {
        const advice = `The daemon makes one at its first start, unless it is given ${variable}`;
        throw new Failure(Exit.denied, `There is no token in ${stateDir}. ${advice}`);
      }
      print(command, { token }, () => token);
    });
}
