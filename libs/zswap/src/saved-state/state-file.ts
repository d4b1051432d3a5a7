// Two names tell, at any moment, whether a device would be whole after a crash:
//
//   PATH        holds every page of the device as it is now
//   PATH.live   without PATH: the device has changed since, and its pages are in RAM alone
//
// The first change renames one to the other before it is acknowledged. A rename needs no room on the disk.
import { dirname } from 'node:path';
import { codeOf, messageOf, removeDraft, replaceFile, type Files, type OpenFile } from '#system';
import type { SavedCopy } from '../devices/slots.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';

export class StateFile implements SavedCopy {
  private readonly livePath: string;
  private isCurrent = false;
  private emptying: Promise<unknown> | undefined;

  constructor(
    readonly path: string,
    private readonly files: Files,
    private readonly log: Log,
  ) {
    this.livePath = `${path}.live`;
  }

  get hasSnapshot(): boolean {
    return this.isCurrent;
  }

  /** Whether the snapshot is current, and nobody has deleted it since. */
  get isIntact(): boolean {
    return this.isCurrent && this.files.existsSync(this.path);
  }

  /** Finds what the last run has left. A snapshot that was seen once is expected to stay, even if it cannot be read. */
  inspect(): 'snapshot' | 'crash' | 'nothing' {
    try {
      this.isCurrent ||= this.files.existsSync(this.path);
      if (this.isCurrent) return 'snapshot';
      return this.files.existsSync(this.livePath) ? 'crash' : 'nothing';
    } catch (cause) {
      throw new ZswapError('bad_state_file', `Cannot look for ${this.path}: ${messageOf(cause)}`, { cause });
    }
  }

  beforeChange(): void {
    if (!this.isCurrent) return;
    try {
      this.withdraw();
    } catch (cause) {
      throw new ZswapError('save_failed', `Cannot mark ${this.path} as out of date: ${messageOf(cause)}`, { cause });
    }
    this.isCurrent = false;
    this.emptying = this.files.empty(this.livePath).catch(() => undefined);
  }

  beforeMove(): void {
    try {
      this.beforeChange();
    } catch (error) {
      this.log('error', messageOf(error));
    }
  }

  open(): Promise<OpenFile> {
    return this.files.open(this.path, 'r');
  }

  /** Replaces the snapshot at once, or leaves things as they were. */
  async save(write: (file: OpenFile) => Promise<void>): Promise<void> {
    try {
      await this.emptying;
      await this.files.makeFolder(dirname(this.path));
      await replaceFile(this.files, this.path, write);
      this.isCurrent = true;
      // No `await` from here on: a change that came in between would make a marker, which the next line would delete.
      this.files.removeSync(this.livePath);
      this.files.syncFolderSync(dirname(this.path));
    } catch (cause) {
      throw new ZswapError('save_failed', `Cannot save ${this.path}: ${messageOf(cause)}`, { cause });
    }
  }

  /** Deletes what a crash in the middle of saving left behind. */
  async removeDraft(): Promise<void> {
    await removeDraft(this.files, this.path);
  }

  async remove(): Promise<void> {
    this.isCurrent = false;
    for (const path of [this.path, this.livePath]) await this.files.remove(path);
  }

  private withdraw(): void {
    try {
      this.files.renameSync(this.path, this.livePath);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      // Somebody has deleted the snapshot, and perhaps its folder; nothing is left that could mislead.
      if (!this.files.existsSync(dirname(this.path))) return this.log('error', `The folder of ${this.path} is gone`);
      this.files.createEmptySync(this.livePath);
    }
    this.files.syncFolderSync(dirname(this.path));
  }
}
