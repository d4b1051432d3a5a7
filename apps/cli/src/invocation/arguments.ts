// Helpers for declaring commands. Most values go to the daemon as they were typed, and it is the one to check them.
import { InvalidArgumentError, type Command } from 'commander';
import { COMMAND, parseSize } from '#daemon';
import { Exit, Failure } from './failure.js';

export function sizeArgument(text: string): number {
  const sizeBytes = parseSize(text);
  if (sizeBytes === undefined) throw new InvalidArgumentError('It must be a size such as 4096, 512M or 1.5G.');
  return sizeBytes;
}

/** For an option that may be repeated. */
export function collect(value: string, earlier: readonly string[] = []): string[] {
  return [...earlier, value];
}

/** The subcommand that runs when none is named. A stray word there is more likely a mistyped subcommand. */
export function defaultCommand(parent: Command, name: string): Command {
  return parent
    .command(name, { isDefault: true })
    .allowExcessArguments()
    .hook('preAction', ({ args: [stray] }) => {
      if (stray === undefined) return;
      const names = parent.commands.map((command) => command.name()).join(', ');
      throw new Failure(Exit.usage, `"${parent.name()}" is followed by one of ${names}, not "${stray}"`);
    });
}

export function demandChange(command: Command): void {
  if (Object.keys(command.opts()).length > 0) return;
  throw new Failure(Exit.usage, `Say what to change: ${command.options.map(({ long }) => long).join(', ')}`);
}

export function examples(...lines: string[]): string {
  return ['', 'Examples:', ...lines.map((line) => `  ${COMMAND} ${line}`)].join('\n');
}
