import { closeSync, existsSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { mkdir, open, rename, rm, truncate } from 'node:fs/promises';

export interface OpenFile {
  read(target: Uint8Array, offset: number, length: number, position: number): Promise<{ bytesRead: number }>;
  appendFile(data: Uint8Array): Promise<void>;
  stat(): Promise<{ size: number }>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The file system, as saved state uses it. The simulation brings its own. What is made is for the owner alone. */
export const systemFiles = {
  existsSync: (path: string): boolean => existsSync(path),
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
  open: (path: string, flags: 'r' | 'w'): Promise<OpenFile> => open(path, flags, 0o600),
  rename: (from: string, to: string): Promise<void> => rename(from, to),
  empty: (path: string): Promise<void> => truncate(path),
  remove: (path: string): Promise<void> => rm(path, { force: true }),
};

export type Files = typeof systemFiles;
