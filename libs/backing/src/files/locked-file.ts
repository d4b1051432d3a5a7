import { dirname, resolve } from 'node:path';
import { codeOf, lockByName } from '#system';
import { diskLength } from '#system/files';
import type { Extent } from '../extents/extent.js';
import { BackingError } from '../store/backing-error.js';
import type { StoreContext } from '../store/backing-store.js';
import type { FileFacts } from '../threads/blocking-calls.js';
import { FileCalls, totalLength } from '../threads/file-calls.js';
import { hasCachedReads, readCached } from './cached-read.js';
import { RoomGuard } from './room-guard.js';

/** Closing stops waiting once a call has been out for this long. */
const HUNG_MS = 5000;
const HUNG_CHECK_MS = 100;

/** The system's codes that mean something else to a store's caller. */
const CODES: Record<string, string | undefined> = {
  // A quota, or a limit on the size of files, is one more way to be full.
  EDQUOT: 'ENOSPC',
  EFBIG: 'ENOSPC',
  // From a store it would mean that the pages are lost. From NFS it may only mean that a mount must be renewed.
  ESTALE: 'EIO',
};

const HOLDERS = { zswapd: 'another device or daemon', other: 'another program, such as QEMU' };

/** A file that one store has to itself. Transfers are whole or fail, and every failure names the file. */
export class LockedFile {
  readonly path: string;
  /** Such as "swap file /var/lib/zswapd/swap0.swap". */
  readonly label: string;

  private readonly calls: FileCalls;
  private readonly running = new Set<Promise<unknown>>();
  /** Folders whose entries lead to the file and may not be on disk yet. */
  private unsyncedFolders: string[] = [];
  private guard: RoomGuard | undefined;
  private unlockName: (() => Promise<void>) | undefined;
  private hasCachedReads = false;
  private takesCalls = true;
  private closing: Promise<void> | undefined;

  /** Touches nothing. `close` must follow, whether or not `open` succeeds. */
  constructor(
    kind: string,
    givenPath: string,
    private readonly context: StoreContext,
  ) {
    this.path = resolve(givenPath);
    this.label = `${kind} ${this.path}`;
    // Until the file is open, its folder stands for its file system.
    this.calls = new FileCalls(dirname(this.path));
  }

  async open({ create }: { readonly create: boolean }): Promise<void> {
    const { calls, path } = this;
    const firstNewFolder = create
      ? await this.attempt('open', () => calls.call('makeFolder', dirname(path)))
      : undefined;
    this.unsyncedFolders = foldersAbove(path, firstNewFolder ?? path);
    await this.attempt('open', async () => (calls.descriptor = await calls.call('open', path, create)));
    const facts = await this.stat();
    // Block devices all lie on one file system, but each hangs by itself.
    calls.fileSystem = facts.kind === 'file' ? facts.dev : path;
    await this.attempt('open', async () => {
      this.unlockName = await lockByName(facts);
      const holder = this.unlockName ? await calls.call('takeKernelLocks', calls.descriptor) : 'zswapd';
      if (holder) throw new BackingError(`it is in use by ${HOLDERS[holder]}`, 'EBUSY');
      this.hasCachedReads = facts.kind !== 'other' && hasCachedReads(calls.descriptor);
    });
  }

  /** From now on, writes leave the context's reserved bytes free. */
  async spareReservedRoom(): Promise<void> {
    const { kind, dev } = await this.stat();
    const reservedBytes = this.context.reservedBytes?.bind(this.context);
    if (kind === 'file' && reservedBytes) this.guard = new RoomGuard(this.calls, this.path, Number(dev), reservedBytes);
  }

  stat(): Promise<FileFacts> {
    return this.attempt('examine', () => this.calls.call('stat', this.calls.descriptor));
  }

  /** The length of a file or of a block device. */
  async measure(): Promise<number> {
    const { kind, lengthBytes } = await this.stat();
    return kind === 'block device' ? diskLength((position) => this.readUpTo(new Uint8Array(1), position)) : lengthBytes;
  }

  /** Fills `target`, or as much of it as the file has, and returns the count of bytes. */
  readUpTo(target: Uint8Array, position: number): Promise<number> {
    return this.attempt('read', async () => {
      let done = this.readCached(target, position);
      while (done < target.length) {
        const bytesRead = await this.calls.read(target, done, target.length - done, position + done);
        if (bytesRead === 0) break;
        done += bytesRead;
      }
      return done;
    });
  }

  /** Like `readUpTo`, for as much as the page cache has. */
  readCached(target: Uint8Array, position: number): number {
    return this.hasCachedReads ? readCached(this.calls.descriptor, target, position) : 0;
  }

  async read(target: Uint8Array, position: number): Promise<void> {
    if ((await this.readUpTo(target, position)) < target.length) {
      throw new BackingError(`The ${this.label} ends before byte ${position + target.length}: it has been truncated`);
    }
  }

  write(parts: readonly Uint8Array[], position: number): Promise<void> {
    const range = { start: position, length: totalLength(parts) };
    const writeAll = async (): Promise<void> => {
      while (parts.length > 0) {
        const bytesWritten = await this.calls.writev(parts, position);
        if (bytesWritten === 0) throw new BackingError('it takes no more bytes');
        parts = withoutFirstBytes(parts, bytesWritten);
        position += bytesWritten;
      }
    };
    return this.attempt('write', () => this.guard?.admit(range, writeAll) ?? writeAll());
  }

  setLength(lengthBytes: number): Promise<void> {
    return this.attempt('resize', () => this.calls.call('setLength', this.calls.descriptor, lengthBytes));
  }

  makePrivate(): Promise<void> {
    return this.attempt('restrict access to', () => this.calls.call('makePrivate', this.calls.descriptor));
  }

  /** Turns a range into zeros that take no room, and tells whether that could be done. */
  punchHole(range: Extent): Promise<boolean> {
    return this.attempt('punch a hole in', () => this.calls.call('punchHole', this.calls.descriptor, range));
  }

  /** Like `punchHole`, but the range keeps its blocks. */
  zeroRange(range: Extent): Promise<boolean> {
    return this.attempt('erase', () => this.calls.call('zeroRange', this.calls.descriptor, range));
  }

  /** The parts of a range that are not holes, if the system can tell. */
  dataExtents(range: Extent): Promise<Extent[] | undefined> {
    return this.attempt('map', () => this.calls.call('dataExtents', this.calls.descriptor, range));
  }

  /** The blocks of a range that hold anything but zeros. */
  nonZeroExtents(range: Extent): Promise<Extent[]> {
    return this.attempt('read', () => this.calls.call('nonZeroExtents', this.calls.descriptor, range));
  }

  sync(): Promise<void> {
    return this.attempt('sync', async () => {
      await this.calls.datasync();
      for (const folder of this.unsyncedFolders) await this.calls.call('syncFolder', folder);
      this.unsyncedFolders = [];
    });
  }

  /** Like `stat`, but fails if the path no longer leads to this file, whose contents would vanish once it is closed. */
  statIfLinked(): Promise<FileFacts> {
    return this.attempt('rely on', async () => {
      const own = await this.calls.call('stat', this.calls.descriptor);
      const named = await this.calls.call('statPath', this.path).catch((error: unknown) => {
        throw codeOf(error) === 'ENOENT' ? new BackingError('it has been deleted or moved', 'ENOENT') : error;
      });
      if (named.dev !== own.dev || named.ino !== own.ino) {
        throw new BackingError('it has been replaced by another file', 'ESTALE');
      }
      return own;
    });
  }

  /** Empties the file, which frees its room even if it has other names. Deletes its path if that still leads to it. */
  async remove(): Promise<void> {
    await this.setLength(0);
    const isLinked = await this.statIfLinked().catch(() => false);
    if (isLinked) await this.attempt('delete', () => this.calls.call('remove', this.path));
  }

  /**
   * Runs `lastSteps`, and closes the file once every call has returned. If a call hangs, this resolves early and the
   * rest follows whenever the call returns. The file stays locked until then, so a late write cannot hit a new user.
   */
  close(lastSteps?: () => Promise<void>): Promise<void> {
    return (this.closing ??= new Promise((resolve, reject) => {
      const watch = setInterval(() => {
        if (this.calls.longestWaitMs < HUNG_MS) return;
        clearInterval(watch);
        this.calls.abandon();
        resolve();
        this.context.warn(`The ${this.label} does not answer. It stays locked until it does.`);
      }, HUNG_CHECK_MS);
      void this.closeAfter(lastSteps)
        .then(resolve, reject)
        .finally(() => clearInterval(watch));
    }));
  }

  private async closeAfter(lastSteps?: () => Promise<void>): Promise<void> {
    try {
      if (lastSteps) await lastSteps();
    } finally {
      this.takesCalls = false;
      // A call knows only the descriptor's number, which the next file to be opened would inherit.
      await Promise.allSettled(this.running);
      await this.letGo();
    }
  }

  private async letGo(): Promise<void> {
    try {
      await this.unlockName?.();
      if (this.calls.descriptor >= 0) await this.calls.call('close', this.calls.descriptor);
    } catch (cause) {
      throw failure(`close the ${this.label}`, cause);
    } finally {
      this.calls.end();
    }
  }

  private async attempt<T>(verb: string, operation: () => Promise<T>): Promise<T> {
    if (!this.takesCalls) throw new BackingError(`The ${this.label} is closed`, 'EBADF');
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
  return new BackingError(
    `Cannot ${action}: ${message}`,
    cause instanceof BackingError ? code : (CODES[code ?? ''] ?? code),
  );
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
