import { randomBytes } from 'node:crypto';
import { open, rm } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { codeOf, messageOf } from '#system/errors';
import { syncFolder } from '#system/files';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { print } from '../terminal/output.js';

const KEY_BYTES = 32;

export function addMakeKey(program: Command): void {
  program
    .command('make-key')
    .description('make a key for encryption.keyFile')
    .argument('<file>', 'a file that does not exist yet, or - for standard output')
    .configureHelp({ showGlobalOptions: false })
    .addHelpText(
      'after',
      examples('make-key /etc/zswapd/key', 'make-key - | systemd-creds encrypt --name=key - key.cred'),
    )
    .action(async (file: string, _, command: Command) => {
      const text = `${randomBytes(KEY_BYTES).toString('hex')}\n`;
      if (file === '-') return void process.stdout.write(text);
      const keyFile = resolve(file);
      await writeNew(keyFile, text).catch((error: unknown) => {
        const why = codeOf(error) === 'EEXIST' ? 'it exists, and stored pages may need it' : messageOf(error);
        throw new Failure(Exit.failed, `Cannot make a key in ${keyFile}: ${why}`);
      });
      print(command, { keyFile }, () => [
        'Made a key. Keep a copy, since nothing that it encrypts opens without it. Put this in the config:',
        `encryption: { keyFile: ${JSON.stringify(keyFile)} }`,
      ]);
    });
}

/** The file is for its owner alone, and durable before any page can depend on it. */
async function writeNew(path: string, text: string): Promise<void> {
  const file = await open(path, 'wx', 0o600);
  try {
    await file.writeFile(text);
    await file.sync();
  } catch (error) {
    await rm(path, { force: true });
    throw error;
  } finally {
    await file.close();
  }
  await syncFolder(dirname(path));
}
