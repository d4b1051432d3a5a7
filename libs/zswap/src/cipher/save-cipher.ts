// Each save of a device draws a salt, and so has a key of its own. A block's nonce is its number. So a block decrypts
// only in its own place, in its own file, for its own device.
import { randomBytes, type KeyObject } from 'node:crypto';
import { decrypt, encrypt, NONCE_BYTES } from './gcm.js';
import type { Key } from './key.js';

export const SAVE_SALT_BYTES = 32;

/** Encrypts or decrypts the blocks of one file of saved pages. */
export class SaveCipher {
  readonly keyId: string;

  private readonly key: KeyObject;

  /** @param salt only for reading: a file that is written always needs a new one */
  constructor(
    key: Key,
    deviceName: string,
    readonly salt: Uint8Array = randomBytes(SAVE_SALT_BYTES),
  ) {
    this.keyId = key.id;
    this.key = key.derive('saved pages 3', deviceName, salt);
  }

  encrypt(blockNumber: number, payload: Uint8Array): Buffer {
    return encrypt(this.key, nonceOf(blockNumber), payload);
  }

  decrypt(blockNumber: number, stored: Uint8Array): Buffer | undefined {
    return decrypt(this.key, nonceOf(blockNumber), stored);
  }
}

function nonceOf(blockNumber: number): Buffer {
  const nonce = Buffer.alloc(NONCE_BYTES);
  nonce.writeUIntLE(blockNumber, 0, 6);
  return nonce;
}
