import { randomBytes } from 'node:crypto';
import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { chmod, mkdir, open, readdir, rm } from 'node:fs/promises';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { readToken, STATE_FILES, type Whereabouts } from '#client/internal';
import { codeOf, lockFile, messageOf } from '#system';
import { ZswapError } from '#zswap';
import { succeeds } from '../host/system-calls.js';
import { writeAtomically } from './atomic-file.js';

const SAVED_PAGES = '.saved';

/** The folder of one daemon, locked for as long as that runs. */
export class StateFolder {
  private constructor(
    readonly path: string,
    private readonly unlock: () => Promise<void>,
  ) {}

  static async open(path: string): Promise<StateFolder> {
    await mkdir(path, { recursive: true, mode: 0o700 }).catch((cause: unknown) => {
      const why = codeOf(cause) === 'EEXIST' ? 'a file has that name' : messageOf(cause);
      throw new Error(`Cannot make the state folder ${path} (stateDir, or --state-dir): ${why}`, { cause });
    });
    const handle = await open(path);
    const unlock = await lockFile(handle, path);
    if (!unlock) {
      await handle.close();
      throw new Error(
        `Another zswapd is already running on the state folder ${path}; each needs its own (--state-dir)`,
      );
    }
    const folder = new StateFolder(path, () => unlock().then(() => handle.close()));
    // An empty folder was made for us. One with other things in it may be shared on purpose, and keeps its mode.
    if ((await readdir(path)).length === 0) await chmod(path, 0o700).catch(() => undefined);
    await rm(folder.file('whereabouts'), { force: true });
    return folder;
  }

  file(name: keyof typeof STATE_FILES): string {
    return join(this.path, STATE_FILES[name]);
  }

  savedPagesFile(deviceName: string): string {
    return join(this.file('devices'), deviceName + SAVED_PAGES);
  }

  async savedDeviceNames(): Promise<string[]> {
    const names = await readdir(this.file('devices')).catch(() => []);
    return names.filter((name) => name.endsWith(SAVED_PAGES)).map((name) => basename(name, SAVED_PAGES));
  }

  /** Reads a token, making it at the first start. */
  async token(name: 'token' | 'readToken'): Promise<string> {
    const kept = await readToken(this.path, name === 'readToken');
    if (kept !== undefined) return kept;
    const token = randomBytes(32).toString('hex');
    await writeAtomically(this.file(name), `${token}\n`);
    return token;
  }

  /**
   * Returns a path from a REST client as seen from this folder. Throws if it leads out, to the daemon's own files
   * or to one of `reserved`.
   */
  confine(path: string, reserved: readonly string[]): string {
    const realPath = realPathOf(resolve(this.path, path));
    const inner = relative(realpathSync(this.path), realPath);
    const [top] = inner.split(sep);
    if (top === '' || top === '..') {
      throw new ZswapError(
        'invalid_argument',
        `A file named over REST must lie inside the state folder; ${path} does not`,
      );
    }
    const isOwn = Object.values(STATE_FILES).some((own) => top === own || top === `${own}.draft`);
    if (isOwn || reserved.some((file) => existsSync(file) && realpathSync(file) === realPath)) {
      throw new ZswapError('invalid_argument', `${path} is one of the daemon's own files`);
    }
    return inner;
  }

  announce(whereabouts: Whereabouts): Promise<void> {
    return writeAtomically(this.file('whereabouts'), `${JSON.stringify(whereabouts)}\n`);
  }

  async close(): Promise<void> {
    await rm(this.file('whereabouts'), { force: true }).catch(() => undefined);
    await this.unlock();
  }
}

/** Follows the links in as much of the path as exists. */
function realPathOf(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  const realPath = join(realPathOf(dirname(path)), basename(path));
  // `existsSync` follows links, so whatever `lstatSync` still finds is a link without a target.
  if (succeeds(() => lstatSync(realPath))) throw new ZswapError('invalid_argument', `${path} is a link to nowhere`);
  return realPath;
}
