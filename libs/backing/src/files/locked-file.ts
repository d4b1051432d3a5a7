import { constants, type Stats } from 'node:fs';
import { mkdir, open, stat, type FileHandle } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { lockFile, syncFolder } from '#system';
import { BackingError } from '../store/backing-error.js';
import { readCached } from './cached-read.js';
import type { Extent } from '../extents/extent.js';
import { findDataExtents, punchHole } from './sparse-file.js';

/** A file that one store has to itself. Transfers are whole or fail, and every failure names the file. */
export class LockedFile {
  private readonly running = new Set<Promise<unknown>>();
  private closing: Promise<void> | undefined;

  private constructor(
    /** Such as "swap file /var/lib/zswapd/swap0.swap". */
    readonly label: string,
    readonly path: string,
    private readonly handle: FileHandle,
    private readonly unlock: () => Promise<void>,
    /** Folders whose entries lead to the file and may not be on disk yet. */
    private readonly unsyncedFolders: string[],
  ) {}

  static async open(kind: string, givenPath: string, { create }: { create: boolean }): Promise<LockedFile> {
    const path = resolve(givenPath);
    const label = `${kind} ${path}`;
    let handle: FileHandle | undefined;
    try {
      const firstNewFolder = create ? await mkdir(dirname(path), { recursive: true, mode: 0o700 }) : undefined;
      handle = await open(path, constants.O_RDWR | (create ? constants.O_CREAT : 0), 0o600);
      const unlock = await lockFile(handle, path);
      if (!unlock) throw new BackingError('it is in use by another device or daemon', 'EBUSY');
      return new LockedFile(label, path, handle, unlock, foldersAbove(path, firstNewFolder ?? path));
    } catch (cause) {
      await handle?.close();
      throw failure(`open the ${label}`, cause);
    }
  }

  stat(): Promise<Stats> {
    return this.attempt('examine', () => this.handle.stat());
  }

  /** Fills `target`, or as much of it as the file has, and returns the count of bytes. */
  readUpTo(target: Uint8Array, position: number): Promise<number> {
    return this.attempt('read', async () => {
      let done = this.readCached(target, position);
      while (done < target.length) {
        const { bytesRead } = await this.handle.read(target, done, target.length - done, position + done);
        if (bytesRead === 0) break;
        done += bytesRead;
      }
      return done;
    });
  }

  /** Like `readUpTo`, for as much as the page cache has. */
  readCached(target: Uint8Array, position: number): number {
    return readCached(this.handle.fd, target, position);
  }

  async read(target: Uint8Array, position: number): Promise<void> {
    if ((await this.readUpTo(target, position)) < target.length) {
      throw new BackingError(`The ${this.label} ends before byte ${position + target.length}: it has been truncated`);
    }
  }

  write(parts: readonly Uint8Array[], position: number): Promise<void> {
    return this.attempt('write', async () => {
      while (parts.length > 0) {
        const { bytesWritten } = await this.handle.writev(parts as Uint8Array[], position);
        if (bytesWritten === 0) throw new BackingError('it takes no more bytes');
        parts = withoutFirstBytes(parts, bytesWritten);
        position += bytesWritten;
      }
    });
  }

  setLength(lengthBytes: number): Promise<void> {
    return this.attempt('resize', () => this.handle.truncate(lengthBytes));
  }

  makePrivate(): Promise<void> {
    return this.attempt('restrict access to', () => this.handle.chmod(0o600));
  }

  /** Turns a range into zeros that take no room, and tells whether that could be done. */
  punchHole(position: number, lengthBytes: number): Promise<boolean> {
    return this.attempt('punch a hole in', () => punchHole(this.handle, position, lengthBytes));
  }

  /** The ranges below `endBytes` that are not holes, if the system can tell. */
  dataExtents(endBytes: number): Promise<Extent[] | undefined> {
    return this.attempt('map', () => findDataExtents(this.handle, endBytes));
  }

  sync(): Promise<void> {
    return this.attempt('sync', async () => {
      await this.handle.datasync();
      for (const folder of this.unsyncedFolders) await syncFolder(folder);
      this.unsyncedFolders.length = 0;
    });
  }

  /** Fails if the path no longer leads to this file, so that its contents would vanish once it is closed. */
  checkStillLinked(): Promise<void> {
    return this.attempt('rely on', async () => {
      const own = await this.handle.stat({ bigint: true });
      const named = await stat(this.path, { bigint: true }).catch((error: NodeJS.ErrnoException) => {
        throw error.code === 'ENOENT' ? new BackingError('it has been deleted or moved', 'ENOENT') : error;
      });
      if (named.dev !== own.dev || named.ino !== own.ino) {
        throw new BackingError('it has been replaced by another file', 'ESTALE');
      }
    });
  }

  close(): Promise<void> {
    // A native call knows only the descriptor's number, which the next file to be opened would inherit.
    return (this.closing ??= Promise.allSettled(this.running)
      .then(this.unlock)
      .then(() => this.handle.close()));
  }

  private async attempt<T>(verb: string, operation: () => Promise<T>): Promise<T> {
    if (this.closing) throw new BackingError(`The ${this.label} is closed`, 'EBADF');
    const result = operation();
    this.running.add(result);
    try {
      return await result;
    } catch (cause) {
      throw failure(`${verb} the ${this.label}`, cause);
    } finally {
      this.running.delete(result);
    }
  }
}

function failure(action: string, cause: unknown): BackingError {
  const { message, code } = cause as NodeJS.ErrnoException;
  // To a caller, a quota or a limit on the size of files is one more way to be full.
  return new BackingError(`Cannot ${action}: ${message}`, code === 'EDQUOT' || code === 'EFBIG' ? 'ENOSPC' : code);
}

function withoutFirstBytes(parts: readonly Uint8Array[], byteCount: number): Uint8Array[] {
  let index = 0;
  while (index < parts.length && byteCount >= parts[index].length) byteCount -= parts[index++].length;
  return index === parts.length ? [] : [parts[index].subarray(byteCount), ...parts.slice(index + 1)];
}

/** The folders from the one that holds `path` up to the one that holds `ancestor`. */
function foldersAbove(path: string, ancestor: string): string[] {
  const folder = dirname(path);
  return path === ancestor || folder === path ? [folder] : [folder, ...foldersAbove(folder, ancestor)];
}
