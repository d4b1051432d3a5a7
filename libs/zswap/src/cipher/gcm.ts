import { createCipheriv, createDecipheriv, type KeyObject } from 'node:crypto';

export const NONCE_BYTES = 12;
export const TAG_BYTES = 16;

const CIPHER = 'aes-256-gcm';

/** Gives `prefix`, the ciphertext and the tag. The nonce must be new to this key. */
export function encrypt(key: KeyObject, nonce: Uint8Array, plain: Uint8Array, prefix?: Uint8Array): Buffer {
  const cipher = createCipheriv(CIPHER, key, nonce);
  const ciphertext = cipher.update(plain);
  // GCM holds no bytes back, so this only makes the tag.
  cipher.final();
  return Buffer.concat(prefix ? [prefix, ciphertext, cipher.getAuthTag()] : [ciphertext, cipher.getAuthTag()]);
}

/** Takes a ciphertext with its tag. Gives nothing unless `encrypt` made just these bytes, with this key and nonce. */
export function decrypt(key: KeyObject, nonce: Uint8Array, stored: Uint8Array): Buffer | undefined {
  const tagAt = stored.length - TAG_BYTES;
  if (tagAt < 0) return undefined;
  const decipher = createDecipheriv(CIPHER, key, nonce);
  decipher.setAuthTag(stored.subarray(tagAt));
  const plain = decipher.update(stored.subarray(0, tagAt));
  try {
    decipher.final();
    return plain;
  } catch {
    return undefined;
  }
}
