// The options that go before or after any subcommand.
import type { Command } from 'commander';

export interface Globals {
  readonly url?: string;
  readonly token?: string;
  readonly caFile?: string;
  readonly stateDir?: string;
  readonly config?: string;
  readonly json?: boolean;
}

export function addGlobals(program: Command): void {
  program
    .option('--state-dir <folder>', "the daemon's state folder (ZSWAPD_STATE_DIR)")
    .option('-c, --config <file>', "the daemon's config file (ZSWAPD_CONFIG)")
    .option('--url <url>', 'http://HOST:PORT, https://HOST:PORT or unix:PATH (ZSWAPD_URL)')
    .option('--token <token>', "default: the state folder's (ZSWAPD_TOKEN, which ps does not show)")
    .option('--ca-file <file>', 'the authority to trust for https (ZSWAPD_CA_FILE)')
    .option('--json', 'print JSON');
}

export function globalsOf(command: Command): Globals {
  return command.optsWithGlobals<Globals>();
}
