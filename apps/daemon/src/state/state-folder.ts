import { randomBytes } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { chmod, mkdir, open, readdir, rm } from 'node:fs/promises';
import { basename, join, relative, resolve, sep } from 'node:path';
import { readToken, STATE_FILES } from '#client/internal';
import { codeOf, lockFile, messageOf } from '#system';
import { ZswapError } from '#zswap';
import { writeAtomically } from './atomic-file.js';
import { realPathIfAny, realPathOf } from './real-path.js';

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
   * Returns a path from a REST client as seen from `home`. Throws if it leads out of that, to the daemon's own files
   * or to one of `reserved`.
   */
  confine(path: string, reserved: readonly string[], home = this.path): string {
    const realPath = realPathOf(resolve(home, path));
    const inner = relative(realPathOf(home), realPath);
    if (['', '..'].includes(inner.split(sep)[0])) {
      const place = home === this.path ? 'the state folder' : `the folder for sockets, ${home}`;
      throw new ZswapError('invalid_argument', `A file named over REST must lie inside ${place}; ${path} does not`);
    }
    const [top] = relative(realpathSync(this.path), realPath).split(sep);
    const isOwn = Object.values(STATE_FILES).some((own) => top === own || top === `${own}.draft`);
    if (isOwn || reserved.some((file) => realPathIfAny(file) === realPath)) {
      throw new ZswapError('invalid_argument', `${path} is one of the daemon's own files`);
    }
    return inner;
  }

  async close(): Promise<void> {
    await rm(this.file('whereabouts'), { force: true }).catch(() => undefined);
    await this.unlock();
  }
}
