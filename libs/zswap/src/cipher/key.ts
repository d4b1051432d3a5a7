import { createSecretKey, hkdfSync, type KeyObject } from 'node:crypto';
import { isUint8Array } from 'node:util/types';
import { ZswapError } from '../errors.js';

export const KEY_BYTES = 32;
export const KEY_ID_BYTES = 16;

/** The operator's key. It encrypts nothing itself: each use gets a key of its own, by HKDF with SHA-256. */
export class Key {
  /** In hexadecimal. Stored data has it, which tells a wrong key from damage. It gives nothing of the key away. */
  readonly id: string;

  private readonly secret: KeyObject;

  constructor(bytes: Uint8Array) {
    if (!isUint8Array(bytes) || bytes.length !== KEY_BYTES) {
      throw new ZswapError('invalid_argument', `A key is a Buffer or a Uint8Array of ${KEY_BYTES} bytes`);
    }
    this.secret = createSecretKey(bytes);
    this.id = Buffer.from(hkdfSync('sha256', this.secret, '', 'zswapd key id', KEY_ID_BYTES)).toString('hex');
  }

  /** @param purpose names a format with its version, so that no two formats ever share a key */
  derive(purpose: string, deviceName: string, salt: Uint8Array): KeyObject {
    const info = `zswapd ${purpose} of ${deviceName}`;
    return createSecretKey(Buffer.from(hkdfSync('sha256', this.secret, salt, info, KEY_BYTES)));
  }
}

/** Why data with this key id cannot be opened, to follow "is" or "are". Nothing if it can. */
export function keyMismatch(storedId: string, key: Key | undefined): string | undefined {
  if (!key) return 'encrypted, and no key is set (encryption.keyFile)';
  return storedId === key.id ? undefined : 'encrypted with another key than the one that is set (encryption.keyFile)';
}
