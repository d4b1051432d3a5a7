import type { Command } from 'commander';
import { examples } from '../invocation/arguments.js';
import { counted, print } from '../terminal/output.js';
import { addSettings, settingsOf } from './serve.js';

export function addCheckConfig(program: Command): void {
  const command = program
    .command('check-config')
    .description('check a config as serve would, and list every mistake')
    .argument('[file]', 'default: that of --config')
    .configureHelp({ showGlobalOptions: false })
    .option('--json', 'print the config as the daemon sees it, without passwords')
    .addHelpText('after', examples('check-config config.yaml', 'check-config config.yaml --json'));
  addSettings(command).action(async (given: string | undefined) => {
    const flags = settingsOf(command);
    const file = given ?? (flags.config as string | undefined) ?? (process.env.ZSWAPD_CONFIG || undefined);
    const { loadConfig, warningsAbout } = await import('#daemon/offline');
    const loaded = await loadConfig({ ...flags, config: file });
    for (const warning of await warningsAbout(loaded)) process.stderr.write(`warning: ${warning}\n`);
    const { devices, cgroups } = loaded.config;
    const contents = `${counted(devices.length, 'device')}, ${counted(cgroups.length, 'cgroup')}`;
    print(command, withoutSecrets(loaded.config), () => `${file ?? 'The default config'} is valid: ${contents}`);
  });
}

function withoutSecrets(config: object): unknown {
  return JSON.parse(JSON.stringify(config), (key, value: unknown) => {
    if (key === 'unitlessSizes') return undefined;
    if (/password(?!File)|secret|token/i.test(key)) return '(hidden)';
    return typeof value === 'string' ? value.replace(/:\/\/.*@/, '://(hidden)@') : value;
  });
}
