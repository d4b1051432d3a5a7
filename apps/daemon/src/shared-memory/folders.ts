// Finds and frees the folders that caches have in shared memory, without a daemon. Root sees those of all users.
import { closeSync, constants, fstatSync, openSync, readdirSync, readSync, rmdirSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf, flock, Flock, libc, messageOf } from '#system';
import { folderBytes } from './footprint.js';
import { isRunning, readOwnerNote } from './owner-note.js';

const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;
const FOLDER_NAME = /^zswapd-\d+-[\da-f]{16}$/;
const MAX_NOTE_BYTES = 16_384;
/** Another user's folder, a link, or one that has just gone. */
const NOT_OURS = ['EACCES', 'ENOTDIR', 'ELOOP', 'ENOENT'];

export interface SharedFolderInfo {
  readonly path: string;
  readonly sizeBytes: number;
  readonly inUse: boolean;
  /** `null` if no daemon has signed it, as with a program that uses the library. */
  readonly stateDir: string | null;
}

export function listSharedFolders(parent: string): SharedFolderInfo[] {
  if (!libc) throw new Error('Shared memory needs native calls, on 64-bit Linux');
  const names = readdirSync(parent).filter((name) => FOLDER_NAME.test(name));
  return names.sort().flatMap((name) => {
    const path = join(parent, name);
    try {
      // The lock is held only for a moment, since a daemon that met it would not start.
      const { inUse, stateDir } = visit(path, (pinned, descriptor) => claim(pinned, descriptor));
      return { path, sizeBytes: visit(path, folderBytes), inUse, stateDir };
    } catch (error) {
      if (NOT_OURS.includes(codeOf(error) ?? '')) return [];
      throw error;
    }
  });
}

/** Throws if the folder is in use, whatever an earlier listing has said. */
export function freeSharedFolder(path: string): void {
  try {
    visit(path, (pinned, descriptor) => {
      if (claim(pinned, descriptor).inUse) throw new Error('it is in use');
      // Without its layout, a folder that is only half deleted counts as empty.
      const names = readdirSync(pinned).sort((one, other) => Number(other === 'layout') - Number(one === 'layout'));
      for (const name of names) unlinkSync(join(pinned, name));
      rmdirSync(path);
    });
  } catch (cause) {
    throw new Error(`Cannot free ${path}: ${messageOf(cause)}`, { cause });
  }
}

/** `pinned` names the folder that was opened, even if its owner puts a link in its place meanwhile. */
function visit<T>(path: string, task: (pinned: string, descriptor: number) => T): T {
  const descriptor = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
  try {
    return task(`/proc/self/fd/${descriptor}`, descriptor);
  } finally {
    closeSync(descriptor);
  }
}

/** Takes the folder's lock if it is free. A daemon in the middle of `zswapd restart` holds none, but is running. */
function claim(pinned: string, descriptor: number): Pick<SharedFolderInfo, 'inUse' | 'stateDir'> {
  const owner = readOwnerNote((name) => readSmallFile(join(pinned, name)));
  const inUse = (owner !== undefined && isRunning(owner)) || flock?.(descriptor, Flock.exclusiveNow) !== 0;
  return { inUse, stateDir: owner?.stateDir.replace(/\p{Cc}/gu, ' ') ?? null };
}

function readSmallFile(path: string): string {
  const descriptor = openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
  try {
    const bytes = Buffer.alloc(Math.min(fstatSync(descriptor).size, MAX_NOTE_BYTES));
    return bytes.toString('utf8', 0, readSync(descriptor, bytes));
  } finally {
    closeSync(descriptor);
  }
}
