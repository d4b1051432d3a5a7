import type { Files, OpenFile } from '#system';
import { injected, type World } from './world.js';

/** A state folder that is slow, fails, and keeps what it has through a crash. */
export function memoryFiles(world: World, files = new Map<string, { bytes: Buffer }>()): Files {
  files.set('/state', { bytes: Buffer.alloc(0) });
  const mayFail = () => {
    if (world.strikes('file', 'fault: state folder')) throw injected('EIO');
  };
  const later = async <T>(call: () => T): Promise<T> => (await world.delay(), mayFail(), call());
  const find = (path: string) => {
    const file = files.get(path);
    if (!file) throw injected('ENOENT');
    return file;
  };
  const create = (path: string) => void files.set(path, { bytes: Buffer.alloc(0) });
  const rename = (from: string, to: string) => void files.set(to, find(from)).delete(from);
  const handleOf = (file: { bytes: Buffer }): OpenFile => ({
    read: (target, offset, length, position) =>
      later(() => ({ bytesRead: file.bytes.copy(target, offset, position, position + length) })),
    appendFile: (data) => later(() => void (file.bytes = Buffer.concat([file.bytes, data]))),
    stat: () => later(() => ({ size: file.bytes.length })),
    sync: () => later(() => undefined),
    close: () => world.delay(),
  });
  return {
    existsSync: (path) => files.has(path),
    renameSync: (from, to) => (mayFail(), rename(from, to)),
    createEmptySync: create,
    removeSync: (path) => void files.delete(path),
    syncFolderSync: () => undefined,
    roomIn: async () => ({ fileSystem: 1, freeBytes: Infinity }),
    makeFolder: () => world.delay(),
    open: (path, flags) => later(() => (flags === 'w' && create(path), handleOf(find(path)))),
    rename: (from, to) => later(() => rename(from, to)),
    empty: (path) => later(() => void (find(path).bytes = Buffer.alloc(0))),
    remove: (path) => world.delay().then(() => void files.delete(path)),
  };
}
