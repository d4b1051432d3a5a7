import {
  closeSync,
  constants,
  existsSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  statfsSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { privateMemory, type TableMemory } from '../arena.js';
import { codeOf, messageOf, NoMemoryError } from '../errors.js';
import { flock, Flock } from '../native.js';
import { MappedFile } from './mapped-file.js';
import type { SharedMemory } from './shared-memory.js';

const { O_APPEND, O_CREAT, O_DIRECTORY, O_NOFOLLOW, O_RDONLY, O_RDWR, O_TRUNC } = constants;
const TMPFS_MAGIC = 0x01021994;
const STICKY = 0o1000;

/** Shared memory in a folder on a tmpfs, which one process of one user has to itself. */
export class SharedFolder implements SharedMemory {
  private readonly tables = new Map<string, MappedFile>();
  /** The names that should be there. */
  private readonly expected: Set<string>;
  private hasLostFiles = false;
  private isClosed = false;

  private constructor(
    readonly path: string,
    private readonly lock: number,
  ) {
    this.expected = new Set(this.names());
  }

  /** Makes the folder if it is missing; its parent must exist. Throws the cause if it will not do, with `EBUSY` if in use. */
  static open(givenPath: string): SharedFolder {
    const path = resolve(givenPath);
    try {
      if (!flock) throw new Error('it needs native calls, on 64-bit Linux');
      checkParent(dirname(path));
      if (!lstatSync(path, { throwIfNoEntry: false })) mkdirSync(path, { mode: 0o700 });
      if (!isPrivateFolder(path)) throw new Error('it is not a folder of this user that is closed to all others');
      const lock = openSync(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
      if (flock(lock, Flock.exclusiveNow) === 0) return new SharedFolder(path, lock);
      closeSync(lock);
      throw Object.assign(new Error('it is in use by another daemon or cache'), { code: 'EBUSY' });
    } catch (cause) {
      const message = `Cannot use ${path} as shared memory: ${messageOf(cause)}`;
      throw Object.assign(new Error(message, { cause }), { code: codeOf(cause) });
    }
  }

  freeBytes(): number {
    const { bavail, bsize, blocks } = statfsSync(dirname(this.path));
    // A tmpfs without a size reports no blocks at all.
    return blocks === 0 ? Infinity : bavail * bsize;
  }

  isIntact(): boolean {
    // Listing the folder would take a descriptor, and those may be short.
    const isThere = (name: string): boolean => existsSync(join(this.path, name));
    this.hasLostFiles ||= this.isDeleted || ![...this.expected].every(isThere);
    return !this.hasLostFiles;
  }

  names(): string[] {
    return this.isDeleted ? [] : readdirSync(this.path);
  }

  table(name: string): TableMemory {
    if (!this.isIntact()) return privateMemory;
    const table = this.tables.get(name) ?? new MappedFile(this.openFile(name, O_RDWR));
    this.tables.set(name, table);
    return table;
  }

  read(name: string): Buffer | undefined {
    const path = join(this.path, name);
    return lstatSync(path, { throwIfNoEntry: false }) && readFileSync(path);
  }

  append(name: string, bytes: Uint8Array): void {
    if (this.isIntact()) this.write(name, O_APPEND, bytes);
  }

  replace(name: string, bytes: Uint8Array): void {
    if (!this.isIntact()) return;
    try {
      this.write(`${name}.draft`, O_TRUNC, bytes);
      renameSync(join(this.path, `${name}.draft`), join(this.path, name));
      this.expected.add(name);
    } finally {
      this.remove(`${name}.draft`);
    }
  }

  remove(name: string): void {
    if (!this.isDeleted) rmSync(join(this.path, name), { force: true });
    this.expected.delete(name);
    this.tables.get(name)?.close();
    this.tables.delete(name);
  }

  close(): void {
    for (const table of this.tables.values()) table.close();
    this.tables.clear();
    try {
      if (!this.isDeleted) rmdirSync(this.path);
    } catch {
      // It holds pages.
    }
    closeSync(this.lock);
    this.isClosed = true;
  }

  /** Its path may then lead to a folder of somebody else's. */
  private get isDeleted(): boolean {
    return this.isClosed || fstatSync(this.lock).nlink === 0;
  }

  private openFile(name: string, flags: number): number {
    try {
      const descriptor = openSync(join(this.path, name), flags | O_CREAT | O_NOFOLLOW, 0o600);
      this.expected.add(name);
      return descriptor;
    } catch (cause) {
      throw new NoMemoryError(`Cannot open shared memory: ${messageOf(cause)}`, { cause });
    }
  }

  private write(name: string, flags: number, bytes: Uint8Array): void {
    const descriptor = this.openFile(name, O_RDWR | flags);
    try {
      writeFileSync(descriptor, bytes);
    } catch (cause) {
      throw new NoMemoryError(`Cannot write to shared memory in ${this.path}: ${messageOf(cause)}`, { cause });
    } finally {
      closeSync(descriptor);
    }
  }
}

/** Whether the path is a folder of this user that is closed to all others. A link to one is not. */
export function isPrivateFolder(path: string): boolean {
  try {
    const stats = lstatSync(path);
    return stats.isDirectory() && stats.uid === process.geteuid?.() && (stats.mode & 0o077) === 0;
  } catch {
    return false;
  }
}

/** Whoever may rename in the parent could put a folder of their own in the place of ours. */
function checkParent(parent: string): void {
  if (statfsSync(parent).type !== TMPFS_MAGIC) throw new Error(`${parent} is not on a tmpfs`);
  const { uid, mode } = statSync(parent);
  const isTrusted = (uid === 0 || uid === process.geteuid?.()) && ((mode & 0o022) === 0 || (mode & STICKY) !== 0);
  if (!isTrusted) throw new Error(`other users could replace it, since they may change ${parent}`);
}
