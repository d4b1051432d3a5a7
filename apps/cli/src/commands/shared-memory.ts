import { basename, dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { COMMAND, formatSize } from '#daemon';
import type { SharedFolderInfo } from '#daemon/offline';
import { examples } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { globalsOf } from '../invocation/globals.js';
import { confirm } from '../terminal/confirm.js';
import { counted, print, table } from '../terminal/output.js';

const USUAL_PLACE = '/dev/shm';

export function addSharedMemory(program: Command): void {
  const group = program
    .command('shared-memory')
    .description('list what daemons have in shared memory, and free what crashes have left')
    .option('--in <folder>', `where to look (default: the config's sharedMemory, or ${USUAL_PLACE})`)
    .addHelpText('after', examples('shared-memory', 'shared-memory free', 'shared-memory --in /mnt/pool'));
  group
    .command('list', { isDefault: true })
    .description('show each folder, its size, and whose it is')
    .action(async (_: unknown, command: Command) => {
      const place = await placeOf(command);
      const { listSharedFolders } = await import('#daemon/offline');
      print(command, listSharedFolders(place), (found) => (found.length > 0 ? rows(found) : `Nothing is in ${place}`));
    });
  group
    .command('free [folders...]')
    .description('delete these folders with their pages; by default all that are not in use, or that of --state-dir')
    .option('-y, --yes', 'do not ask')
    .action(async (paths: string[], { yes }: { yes?: boolean }, command: Command) => {
      const { freeSharedFolder } = await import('#daemon/offline');
      const chosen = await (paths.length > 0 ? named(paths) : unused(command));
      if (chosen.length > 0 && !yes) {
        const owners = chosen.map(({ path, stateDir }) => stateDir ?? path).join(', ');
        await confirm(`This erases ${amountOf(chosen)}, with pages that the next start would bring back, of ${owners}`);
      }
      for (const { path } of chosen) freeSharedFolder(path);
      print(command, chosen, () => (chosen.length > 0 ? `Freed ${amountOf(chosen)}` : 'There is nothing to free'));
    });
}

async function placeOf(command: Command): Promise<string> {
  const given = command.optsWithGlobals<{ in?: string }>().in;
  if (given !== undefined) return resolve(given);
  const { loadConfig } = await import('#daemon/offline');
  const { sharedMemory } = (await loadConfig({ config: globalsOf(command).config })).config;
  return ['auto', 'off'].includes(sharedMemory) ? USUAL_PLACE : sharedMemory;
}

/** A state folder or a config that is given means that daemon alone. */
async function unused(command: Command): Promise<SharedFolderInfo[]> {
  const { listSharedFolders, loadConfig } = await import('#daemon/offline');
  const { config, stateDir: given } = globalsOf(command);
  const isForOne = config ?? given ?? (process.env.ZSWAPD_CONFIG || process.env.ZSWAPD_STATE_DIR || undefined);
  const only = isForOne === undefined ? undefined : (await loadConfig({ config, 'state-dir': given })).config.stateDir;
  const found = listSharedFolders(await placeOf(command));
  return found.filter(({ inUse, stateDir }) => !inUse && (only === undefined || stateDir === only));
}

async function named(paths: readonly string[]): Promise<SharedFolderInfo[]> {
  const { listSharedFolders } = await import('#daemon/offline');
  return [...new Set(paths.map((path) => resolve(path)))].map((path) => {
    const folder = listSharedFolders(dirname(path)).find((found) => basename(found.path) === basename(path));
    if (!folder)
      throw new Failure(Exit.usage, `${path} is not among the folders that "${COMMAND} shared-memory" lists`);
    if (folder.inUse) throw new Failure(Exit.failed, `${path} is in use; nothing was freed`);
    return folder;
  });
}

function rows(folders: readonly SharedFolderInfo[]): string[] {
  const cells = folders.map(({ path, sizeBytes, inUse, stateDir }) => [
    path,
    formatSize(sizeBytes),
    inUse ? 'in use' : 'left',
    stateDir ?? 'unknown',
  ]);
  return table([['FOLDER', 'SIZE', 'STATE', 'STATE-DIR'], ...cells], '<>');
}

function amountOf(folders: readonly SharedFolderInfo[]): string {
  const totalBytes = folders.reduce((total, { sizeBytes }) => total + sizeBytes, 0);
  return `${formatSize(totalBytes)} in ${counted(folders.length, 'folder')}`;
}
