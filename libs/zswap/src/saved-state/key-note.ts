// PATH.encrypted lies beside a device's saved pages from its first start with a key. It outlasts a crash, which the
// saved pages do not, so that a start with the wrong key never resets the device.
import { dirname } from 'node:path';
import { messageOf, Mutex, replaceFile, type Files } from '#system';
import type { Encryption } from '../cipher/encryption.js';
import { keyMismatch } from '../cipher/key.js';
import { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { BlockReader } from './block-reader.js';
import { readJson } from './small-file.js';

const KEY_NOTE_SUFFIX = '.encrypted';

/** Version 1, as JSON. */
interface Note {
  readonly version: 1;
  readonly keyId: string;
  /** The saved pages may still be those from before there was a key. */
  readonly hasPlainSave: boolean;
  /** The swap file or Redis may still have records from then, live or dead. */
  readonly hasPlainStore: boolean;
}

/** The id of the key that a device's files need, if they need one. Throws if they cannot be read. */
export async function storedKeyId(files: Files, statePath: string): Promise<string | undefined> {
  const keyId = (await readJson<Note>(files, statePath + KEY_NOTE_SUFFIX))?.keyId;
  if (typeof keyId === 'string') return keyId;
  return files.existsSync(statePath) ? keyIdOfSave(files, statePath) : undefined;
}

async function keyIdOfSave(files: Files, statePath: string): Promise<string | undefined> {
  const file = await files.open(statePath, 'r');
  try {
    return (await new BlockReader(file).readPreamble())?.keyId;
  } finally {
    await file.close();
  }
}

/** Knows which key one device's data has, and what may be left of it from before. */
export class KeyNote {
  hasPlainSave = false;
  /** Until it is known to be otherwise. */
  hasPlainStore = true;

  private readonly path: string | undefined;
  private readonly turns = new Mutex();
  /** What the file says, if there is one. */
  private stored: Partial<Note> | undefined;
  private isRemoved = false;

  constructor(
    private readonly deviceName: string,
    private readonly statePath: string | undefined,
    readonly encryption: Encryption | undefined,
    private readonly files: Files,
    private readonly log: Log,
  ) {
    this.path = statePath && statePath + KEY_NOTE_SUFFIX;
  }

  /** Throws if the device's data has another key. It must come before anything is touched. */
  async check(): Promise<void> {
    const { path, deviceName } = this;
    const note = path === undefined ? undefined : await this.read(path);
    this.stored = typeof note?.keyId === 'string' ? note : undefined;
    const mismatch = this.stored && keyMismatch(this.stored.keyId as string, this.encryption?.key);
    if (mismatch) {
      throw new ZswapError('bad_state_file', `Device ${deviceName} is ${mismatch}, says ${path}. It is left as it was`);
    }
    this.hasPlainStore = this.stored?.hasPlainStore !== false;
  }

  /** For a device that has no earlier run. */
  noteNew(): void {
    if (!this.stored) this.hasPlainStore = false;
  }

  /** Throws unless saved pages that are not encrypted can be the device's own. */
  admitPlainSave(): void {
    if (!this.encryption) return;
    if (this.encryption.refusesPlain) throw new Error('it is not encrypted, and encryption.refusePlain is set');
    if (this.stored && !this.stored.hasPlainSave) {
      const advice = `If you have put an older file there yourself, delete ${this.path}`;
      throw new Error(`it is not encrypted, though the device was. ${advice}`);
    }
    this.hasPlainSave = true;
  }

  /** For saved pages that are current but were not loaded, since shared memory had them too. It never fails. */
  async examineSave(): Promise<void> {
    if (!this.encryption || this.statePath === undefined) return;
    const mayBePlain = !this.stored || this.stored.hasPlainSave === true;
    this.hasPlainSave = mayBePlain && !(await keyIdOfSave(this.files, this.statePath).catch(() => undefined));
  }

  /** Brings the file up to date. The pages do not depend on it, so a failure is only logged. */
  update(): Promise<void> {
    return this.turns
      .run(() => this.write())
      .catch((error: unknown) => this.log('warn', `Cannot write ${this.path}: ${messageOf(error)}`));
  }

  async remove(): Promise<void> {
    const { path } = this;
    this.isRemoved = true;
    if (path !== undefined) await this.turns.run(() => this.files.remove(path));
  }

  private read(path: string): Promise<Partial<Note> | undefined> {
    return readJson<Note>(this.files, path).catch((cause: unknown) => {
      throw new ZswapError('bad_state_file', `Cannot look for ${path}: ${messageOf(cause)}`, { cause });
    });
  }

  private async write(): Promise<void> {
    const { path, files, encryption, hasPlainSave, hasPlainStore } = this;
    const note: Note | undefined = encryption && { version: 1, keyId: encryption.key.id, hasPlainSave, hasPlainStore };
    const text = JSON.stringify(note);
    if (path === undefined || this.isRemoved || text === JSON.stringify(this.stored)) return;
    // Without a key, a note is in the way only after a reset, which has given up the encrypted pages.
    if (!note) await files.remove(path);
    else {
      await files.makeFolder(dirname(path));
      await replaceFile(files, path, (file) => file.appendFile(Buffer.from(text)));
    }
    this.stored = note;
  }
}
