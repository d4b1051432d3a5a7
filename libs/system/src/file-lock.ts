// A lock has two halves, and the kernel drops both when their process dies. A listening socket named after the file
// needs no native code, so every holder takes it. flock also reaches into other network namespaces, such as containers.
import type { EventEmitter } from 'node:events';
import type { BigIntStats } from 'node:fs';
import { rm, type FileHandle } from 'node:fs/promises';
import { connect, createServer, type Server } from 'node:net';
import { join } from 'node:path';
import { callFailure, flock, Flock } from './native.js';

/** Some versions of Node.js pad an abstract name to this length and some do not; a full one is the same to all. */
const ABSTRACT_NAME_LENGTH = 107;

type Unlock = () => Promise<void>;

/**
 * Locks an open file or folder for this caller alone, until it unlocks or the handle closes. Resolves to the function
 * that unlocks, or to `undefined` if there is another holder, in this process or in another. `path` is for messages.
 */
export async function lockFile(handle: FileHandle, path: string): Promise<Unlock | undefined> {
  let unlockName: Unlock | undefined;
  try {
    unlockName = await lockByName(await handle.stat({ bigint: true }));
  } catch (cause) {
    throw new Error(`Cannot lock ${path}: ${(cause as Error).message}`, { cause });
  }
  if (!unlockName) return undefined;

  // Any other failure means a file system without flock, where the socket has to do.
  if (flock?.(handle.fd, Flock.exclusiveNow) === -1 && callFailure('flock').code === 'EAGAIN') {
    await unlockName();
    return undefined;
  }
  let unlocked: Promise<void> | undefined;
  const unlock: Unlock = () => {
    if (!unlocked && handle.fd >= 0) flock?.(handle.fd, Flock.unlock);
    return (unlocked ??= unlockName());
  };
  (handle as FileHandle & EventEmitter).once('close', () => void unlock());
  return unlock;
}

/**
 * Takes only the socket's half of the lock, for a caller that must not wait for the file system on this thread. Unlock
 * before the file is closed: from then on, a new file may get its number.
 */
export async function lockByName({ dev, ino }: Pick<BigIntStats, 'dev' | 'ino'>): Promise<Unlock | undefined> {
  const server = await claimName(`zswapd-lock-${dev}-${ino}`);
  return server && (() => new Promise((resolve) => server.close(() => resolve())));
}

async function claimName(name: string): Promise<Server | undefined> {
  if (process.platform === 'linux') return listen(`\0${name.padEnd(ABSTRACT_NAME_LENGTH, '-')}`);
  if (process.platform === 'win32') return listen(`\\\\.\\pipe\\${name}`);

  // Not under TMPDIR, which differs between the processes that must meet here.
  const socketPath = join('/tmp', `${name}.sock`);
  const server = await listen(socketPath);
  if (server || !(await isAbandoned(socketPath))) return server;
  await rm(socketPath, { force: true });
  return listen(socketPath);
}

function listen(path: string): Promise<Server | undefined> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.on('error', (error: NodeJS.ErrnoException) =>
      error.code === 'EADDRINUSE' ? resolve(undefined) : reject(error),
    );
    server.listen({ path, exclusive: true }, () => resolve(server));
  });
}

function isAbandoned(socketPath: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(socketPath, () => {
      socket.destroy();
      resolve(false);
    });
    socket.on('error', ({ code }: NodeJS.ErrnoException) => resolve(code === 'ECONNREFUSED' || code === 'ENOENT'));
  });
}
