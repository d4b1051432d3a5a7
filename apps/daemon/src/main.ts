#!/usr/bin/env node
import { Command } from 'commander';
import { COMMON_SETTINGS, variableOf, type Flags } from './config/common-settings.js';
import { ConfigError } from './config/config-error.js';
import { VERSION } from './version.js';

const program = new Command('zswapd').description('A compressed swap cache').version(VERSION);
const command = program
  .command('serve')
  .description('run the daemon')
  .option('-c, --config <file>', 'a YAML or JSON file');
for (const { flag, value, help } of COMMON_SETTINGS) {
  command.option(value ? `--${flag} <${value}>` : `--${flag}`, `${help} (${variableOf(flag)})`);
}
command.action(async () => {
  const flags: Flags = Object.fromEntries(
    command.options.map((option) => [option.name(), command.getOptionValue(option.attributeName())]),
  );
  try {
    const { serve } = await import('./serve.js');
    process.exit((await serve(flags)) ? 0 : 1);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    console.error(error.message);
    process.exit(2);
  }
});
await program.parseAsync();
