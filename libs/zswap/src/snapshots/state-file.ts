// Two names tell, at any moment, whether a device would be whole after a crash:
//
//   PATH        holds every page of the device as it is now
//   PATH.live   without PATH: the device has changed since, and its pages are in RAM alone
//
// The first change renames one to the other before it is acknowledged. A rename needs no room on the disk.
import { closeSync, existsSync, fsyncSync, openSync, renameSync, writeFileSync } from 'node:fs';
import { mkdir, open, rename, rm, truncate, type FileHandle } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf, messageOf, ZswapError } from '../errors.js';
import type { Log } from '../log.js';

export class StateFile {
  private readonly livePath: string;
  private isCurrent: boolean;
  private emptying: Promise<unknown> | undefined;

  constructor(
    readonly path: string,
    private readonly log: Log,
  ) {
    this.livePath = `${path}.live`;
    this.isCurrent = existsSync(path);
  }

  get hasSnapshot(): boolean {
    return this.isCurrent;
  }

  /** Whether the last run ended without saving pages that it had taken. Meaningful before the first change. */
  get showsCrash(): boolean {
    return !this.isCurrent && existsSync(this.livePath);
  }

  /** Throws if the snapshot cannot be withdrawn, since a crash would then bring old pages back. */
  beforeChange(): void {
    if (!this.isCurrent) return;
    try {
      this.withdraw();
    } catch (cause) {
      throw new ZswapError('save_failed', `Cannot mark ${this.path} as out of date: ${messageOf(cause)}`, { cause });
    }
    this.isCurrent = false;
    this.emptying = truncate(this.livePath).catch(() => undefined);
  }

  /** For a change that only moves pages, where an old snapshot would fail its checksums and mislead nobody. */
  tryBeforeChange(): void {
    try {
      this.beforeChange();
    } catch (error) {
      this.log('error', messageOf(error));
    }
  }

  /** Replaces the snapshot at once, or leaves things as they were. */
  async save(write: (file: FileHandle) => Promise<void>): Promise<void> {
    const draftPath = `${this.path}.draft`;
    try {
      await this.emptying;
      await mkdir(dirname(this.path), { recursive: true, mode: 0o700 });
      const file = await open(draftPath, 'w', 0o600);
      try {
        await write(file);
        await file.sync();
      } finally {
        await file.close();
      }
      await rename(draftPath, this.path);
      this.isCurrent = true;
      await rm(this.livePath, { force: true });
      this.syncFolder();
    } catch (cause) {
      await rm(draftPath, { force: true }).catch(() => undefined);
      throw new ZswapError('save_failed', `Cannot save ${this.path}: ${messageOf(cause)}`, { cause });
    }
  }

  /** Deletes what a crash in the middle of saving left behind. */
  async removeDraft(): Promise<void> {
    await rm(`${this.path}.draft`, { force: true }).catch(() => undefined);
  }

  async remove(): Promise<void> {
    for (const path of [this.path, this.livePath]) await rm(path, { force: true });
  }

  private withdraw(): void {
    try {
      renameSync(this.path, this.livePath);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      // Somebody has deleted the snapshot, and perhaps its folder; nothing is left that could mislead.
      if (!existsSync(dirname(this.path))) return this.log('error', `The folder of ${this.path} is gone`);
      writeFileSync(this.livePath, '', { mode: 0o600 });
    }
    this.syncFolder();
  }

  private syncFolder(): void {
    const folder = openSync(dirname(this.path), 'r');
    try {
      fsyncSync(folder);
    } finally {
      closeSync(folder);
    }
  }
}
