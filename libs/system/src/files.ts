import { closeSync, constants, fsyncSync, lstatSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { access, mkdir, open, rename, rm, stat, statfs, truncate } from 'node:fs/promises';
import { codeOf } from './errors.js';

const { O_CREAT, O_NONBLOCK, O_RDONLY, O_TRUNC, O_WRONLY } = constants;
/** Without O_NONBLOCK, a pipe in the file's place would hold a thread for ever. */
const OPEN_FLAGS = { r: O_RDONLY | O_NONBLOCK, w: O_WRONLY | O_CREAT | O_TRUNC | O_NONBLOCK };

export interface OpenFile {
  read(target: Uint8Array, offset: number, length: number, position: number): Promise<{ bytesRead: number }>;
  appendFile(data: Uint8Array): Promise<void>;
  stat(): Promise<{ size: number }>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The file system, as our own state files use it. The simulation brings its own. What is made is for the owner alone. */
export const systemFiles = {
  /** Throws if it cannot tell. A file that is only out of reach must not pass for a missing one. */
  existsSync: (path: string): boolean => lstatSync(path, { throwIfNoEntry: false }) !== undefined,
  renameSync: (from: string, to: string): void => renameSync(from, to),
  createEmptySync: (path: string): void => writeFileSync(path, '', { mode: 0o600 }),
  removeSync: (path: string): void => rmSync(path, { force: true }),
  syncFolderSync(path: string): void {
    const folder = openSync(path, 'r');
    try {
      fsyncSync(folder);
    } finally {
      closeSync(folder);
    }
  },
  makeFolder: (path: string): Promise<unknown> => mkdir(path, { recursive: true, mode: 0o700 }),
  /** Fails unless files can be made in the folder. */
  async roomIn(folder: string): Promise<{ fileSystem: number; freeBytes: number }> {
    await access(folder, constants.W_OK);
    const { bavail, bsize, blocks } = await statfs(folder);
    // A file system without a size, such as ramfs, reports no blocks at all.
    return { fileSystem: (await stat(folder)).dev, freeBytes: blocks === 0 ? Infinity : bavail * bsize };
  },
  open: (path: string, mode: 'r' | 'w'): Promise<OpenFile> => open(path, OPEN_FLAGS[mode], 0o600),
  rename: (from: string, to: string): Promise<void> => rename(from, to),
  empty: (path: string): Promise<void> => truncate(path),
  remove: (path: string): Promise<void> => rm(path, { force: true }),
};

export type Files = typeof systemFiles;

/** Writes a draft and renames it, so that a crash leaves the old file or the new one. The caller syncs the folder. */
export async function replaceFile(files: Files, path: string, write: (file: OpenFile) => Promise<void>): Promise<void> {
  try {
    const draft = await files.open(`${path}.draft`, 'w');
    try {
      await write(draft);
      await draft.sync();
    } finally {
      await draft.close();
    }
    await files.rename(`${path}.draft`, path);
  } catch (error) {
    await removeDraft(files, path);
    throw error;
  }
}

/** Deletes what an unfinished `replaceFile` has left behind. */
export async function removeDraft(files: Files, path: string): Promise<void> {
  await files.remove(`${path}.draft`).catch(() => undefined);
}

/** Finds the first byte that cannot be read, since `stat` gives a disk no size and Node.js cannot seek to an end. */
export async function diskLength(readByte: (position: number) => Promise<number>): Promise<number> {
  let [least, most] = [0, 2 ** 52];
  while (least < most) {
    const middle = Math.floor((least + most) / 2);
    if ((await readByte(middle)) > 0) least = middle + 1;
    else most = middle;
  }
  return least;
}

/** Makes the names in a folder durable. */
export async function syncFolder(path: string): Promise<void> {
  let folder: OpenFile | undefined;
  try {
    folder = await open(path, 'r');
    await folder.sync();
  } catch (error) {
    if (!isUnsyncableFolder(error)) throw error;
  } finally {
    await folder?.close();
  }
}

/** Some systems cannot sync a folder at all, and a folder may be writable without being readable. */
export function isUnsyncableFolder(error: unknown): boolean {
  return ['EINVAL', 'EPERM', 'EISDIR', 'EACCES'].includes(codeOf(error) ?? '');
}
