import { ZswapError } from '../errors.js';
import { readKeyFile } from './key-file.js';
import { Key } from './key.js';

/** Give either `keyFile` or `key`. */
export interface EncryptionOptions {
  /** A file of 64 hexadecimal digits. It is read once. */
  readonly keyFile?: string;
  /** 32 random bytes. */
  readonly key?: Uint8Array;
  /** Refuses saved pages that are not encrypted, which anyone could have written. Default: `false`. */
  readonly refusePlain?: boolean;
}

export interface Encryption {
  readonly key: Key;
  readonly refusesPlain: boolean;
}

export function resolveEncryption(options: EncryptionOptions | undefined): Encryption | undefined {
  if (options === undefined) return undefined;
  const { keyFile, key, refusePlain = false } = options ?? {};
  if ((keyFile === undefined) === (key === undefined) || typeof refusePlain !== 'boolean') {
    throw new ZswapError('invalid_argument', 'encryption takes either keyFile or key, and refusePlain as a boolean');
  }
  return { key: new Key(key ?? readKeyFile(keyFile as string)), refusesPlain: refusePlain };
}
