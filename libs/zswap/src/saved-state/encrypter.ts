import type { DeviceParts } from '../devices/device-parts.js';
import { ZswapError } from '../errors.js';
import type { Accounts } from '../pages/accounts.js';
import type { KeyNote } from './key-note.js';
import type { StateFile } from './state-file.js';

/** What a device with a key still has outside RAM from before. An image is always plain, and does not count here. */
export interface EncryptionStats {
  /** Pages in its swap file or Redis that are not encrypted. */
  readonly plainPages: number;
  /** Whether plain data may lie there or in its saved pages, freed pages included. `encrypt` ends that. */
  readonly hasPlainRemains: boolean;
}

/** Rids a device of what it stored before it had a key. */
export class Encrypter {
  constructor(
    private readonly device: DeviceParts,
    private readonly stateFile: StateFile | undefined,
    private readonly keyNote: KeyNote,
    private readonly accounts: Accounts,
  ) {}

  stats(): EncryptionStats | null {
    const { keyNote } = this;
    const { link, usage } = this.device;
    if (!keyNote.encryption) return null;
    if (!link || link.image) return { plainPages: 0, hasPlainRemains: this.hasPlainSave };
    const { backed, encrypted } = this.accounts.tallyOf(usage);
    const plainPages = backed - encrypted;
    return { plainPages, hasPlainRemains: plainPages > 0 || keyNote.hasPlainStore || this.hasPlainSave };
  }

  /** Requests go on meanwhile. If this fails or is cut short, it can be run again. */
  async run(): Promise<{ encryptedPages: number }> {
    const { keyNote } = this;
    if (!keyNote.encryption) {
      throw new ZswapError('invalid_argument', `There is no key to encrypt ${this.device.name} with: set encryption`);
    }
    // Their pages are all in RAM, as after the device's first change, and the next stop saves them with the key.
    if (this.hasPlainSave) await this.stateFile?.discard();
    const encryptedPages = (await this.device.link?.encryptStore()) ?? 0;
    keyNote.hasPlainSave = keyNote.hasPlainStore = false;
    await keyNote.update();
    return { encryptedPages };
  }

  private get hasPlainSave(): boolean {
    return this.keyNote.hasPlainSave && (this.stateFile?.hasSnapshot ?? false);
  }
}
