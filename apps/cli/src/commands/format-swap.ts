import { resolve } from 'node:path';
import type { Command } from 'commander';
import { formatSize } from '#daemon';
import { examples } from '../invocation/arguments.js';
import { confirm } from '../terminal/confirm.js';
import { print } from '../terminal/output.js';

export function addFormatSwap(program: Command): void {
  program
    .command('format-swap <path>')
    .description('erase a partition or a file, so that it can be a swap file; a blank one does not need this')
    .configureHelp({ showGlobalOptions: false })
    .option('-y, --yes', 'do not ask')
    .addHelpText('after', examples('format-swap /dev/disk/by-partlabel/spare', 'format-swap /old-swapfile --yes'))
    .action(async (given: string, { yes }: { yes?: boolean }, command: Command) => {
      const path = resolve(given);
      const { formatSwapfile } = await import('#daemon/offline');
      const sizeBytes = await formatSwapfile(path, async (contents) => {
        if (!yes) await confirm(`This erases ${contents} in ${path}`);
      });
      print(command, { path, sizeBytes }, () => `${path} is now an empty swap file of ${formatSize(sizeBytes)}`);
    });
}
