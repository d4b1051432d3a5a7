// Two names tell, at any moment, whether a device would be whole after a crash:
//
//   PATH        holds every page of the device as it is now
//   PATH.live   without PATH: the device has changed since, and its pages are in RAM alone
//
// The first change renames one to the other before it is acknowledged. A rename needs no room on the disk.
//
// PATH.live may also be written ahead, as a marker in JSON that says who is running. The first change then moves PATH
// out of the way instead.
import { dirname } from 'node:path';
import { codeOf, messageOf, removeDraft, replaceFile, type Files, type OpenFile } from '#system';
import type { SavedCopy } from '../devices/slots.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import type { KeyNote } from './key-note.js';
import { readJson } from './small-file.js';

/** Version 1. */
export interface Marker {
  readonly version: 1;
  readonly bootId?: string;
  /** Names the device's pages in shared memory. */
  readonly token?: string;
}

export class StateFile implements SavedCopy {
  private readonly livePath: string;
  private isCurrent = false;
  private isMarked = false;
  private emptying: Promise<unknown> | undefined;

  constructor(
    readonly path: string,
    private readonly keyNote: KeyNote,
    private readonly files: Files,
    private readonly log: Log,
  ) {
    this.livePath = `${path}.live`;
  }

  get isEncrypted(): boolean {
    return this.keyNote.encryption !== undefined;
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
    this.emptying = this.isMarked ? this.removeDraft() : this.files.empty(this.livePath).catch(() => undefined);
  }

  beforeMove(): void {
    try {
      this.beforeChange();
    } catch (error) {
      this.log('error', messageOf(error));
    }
  }

  /** Like `beforeChange`, and waits until the snapshot's bytes are gone. */
  async discard(): Promise<void> {
    this.beforeChange();
    await this.emptying;
  }

  open(): Promise<OpenFile> {
    return this.files.open(this.path, 'r');
  }

  /** The last run's marker, if it wrote one. */
  async readMarker(): Promise<Partial<Marker> | undefined> {
    const marker = await readJson<Marker>(this.files, this.livePath);
    return marker?.version === 1 ? marker : undefined;
  }

  /** Writes the marker, unless the last run's says the same. Nothing may change meanwhile. */
  async mark(marker: Marker): Promise<void> {
    const text = JSON.stringify(marker);
    if (text !== JSON.stringify(await this.readMarker())) {
      await this.files.makeFolder(dirname(this.path));
      await replaceFile(this.files, this.livePath, (file) => file.appendFile(Buffer.from(text)));
    }
    this.isMarked = true;
  }

  /** Replaces the snapshot at once, or leaves things as they were. The marker stays only if the device `goesOn`. */
  async save(write: (file: OpenFile) => Promise<void>, goesOn = false): Promise<void> {
    try {
      await this.emptying;
      await this.files.makeFolder(dirname(this.path));
      await replaceFile(this.files, this.path, write);
      this.isCurrent = true;
      // No `await` from here on: a change that came in between would make a marker, which the next line would delete.
      this.isMarked &&= goesOn;
      if (!this.isMarked) this.files.removeSync(this.livePath);
      this.files.syncFolderSync(dirname(this.path));
    } catch (cause) {
      throw new ZswapError('save_failed', `Cannot save ${this.path}: ${messageOf(cause)}`, { cause });
    }
    this.keyNote.hasPlainSave = false;
    await this.keyNote.update();
  }

  /** Deletes what a crash in the middle of saving left behind. */
  async removeDraft(): Promise<void> {
    await removeDraft(this.files, this.path);
  }

  async remove(): Promise<void> {
    this.isCurrent = false;
    for (const path of [this.path, this.livePath]) await this.files.remove(path);
    await this.keyNote.remove();
  }

  private withdraw(): void {
    try {
      // Somebody may have deleted the marker, and then only the rename would show a crash.
      this.isMarked &&= this.files.existsSync(this.livePath);
      this.files.renameSync(this.path, this.isMarked ? `${this.path}.draft` : this.livePath);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      // Somebody has deleted the snapshot, and perhaps its folder; nothing is left that could mislead.
      if (!this.files.existsSync(dirname(this.path))) return this.log('error', `The folder of ${this.path} is gone`);
      if (!this.isMarked) this.files.createEmptySync(this.livePath);
    }
    this.files.syncFolderSync(dirname(this.path));
  }
}
