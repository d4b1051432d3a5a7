import { Option, type Command } from 'commander';
import { COMMON_SETTINGS, tuneV8, variableOf, type Flags } from '#daemon';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { globalsOf } from '../invocation/globals.js';

export function addServe(program: Command): void {
  const command = program
    .command('serve')
    .description('run the daemon')
    .configureHelp({ showGlobalOptions: false })
    .addHelpText(
      'after',
      examples('serve', 'serve --size 8G --pool-size 1G', 'serve --config /etc/zswapd/config.yaml'),
    );
  command.addOption(new Option('--preflight', 'answer a daemon that is about to restart').hideHelp());
  addSettings(command).action(async ({ preflight }: { preflight?: boolean }) => {
    const { url, token, caFile } = globalsOf(command);
    if ((url ?? token ?? caFile) !== undefined) {
      throw new Failure(
        Exit.usage,
        '--url, --token and --ca-file are for clients; serve takes --http and ZSWAPD_TOKEN',
      );
    }
    tuneV8();
    const { answerPreflight, serve } = await import('#daemon/serve');
    if (preflight) return void process.stdout.write(await answerPreflight(settingsOf(command)));
    process.exit((await serve(settingsOf(command))) ? Exit.done : Exit.failed);
  });
}

/** Adds the flags that go over the config file. */
export function addSettings(command: Command): Command {
  command.option('-c, --config <file>', 'a YAML or JSON file (ZSWAPD_CONFIG)');
  for (const { flag, value, help } of COMMON_SETTINGS) {
    command.option(value ? `--${flag} <${value}>` : `--${flag}`, `${help} (${variableOf(flag)})`);
  }
  return command;
}

export function settingsOf(command: Command): Flags {
  const values = command.optsWithGlobals();
  return Object.fromEntries(command.options.map((option) => [option.name(), values[option.attributeName()]]));
}
