// An encrypted record in a swap file or Redis, version 1:
//
//   record   salt 16 | the packed page in AES-256-GCM | tag 16
//   key      derived from the salt and the device's name
//   nonce    slot u32 | serial: low u32, high u32
//
// A salt is drawn at random by the process that uses it, and serials count up under it. So no key meets a nonce twice,
// and nothing has to be remembered that a crash, a backup or a copy could set back.
//
// The serial and the version are not in the record. The page's entry has them, and so accepts this one record alone: not
// another slot's, not another device's, and no older one of its own. Where a record lies plays no part, so a store may
// move it.
import { randomBytes, type KeyObject } from 'node:crypto';
import { decrypt, encrypt, NONCE_BYTES, TAG_BYTES } from './gcm.js';
import type { Key } from './key.js';

export const RECORD_VERSION = 1;

const SALT_BYTES = 16;
export const RECORD_OVERHEAD_BYTES = SALT_BYTES + TAG_BYTES;

/** At most 64 GiB go under one derived key, which is far inside GCM's limits. */
const RECORDS_PER_SALT = 2 ** 24;
const MAX_KEPT_KEYS = 256;

/** 64 bits. The first under each salt is random, so that records of different salts do not share serials either. */
export interface Serial {
  readonly low: number;
  readonly high: number;
}

interface SaltedKey {
  readonly salt: Buffer;
  readonly key: KeyObject;
}

/** Encrypts and decrypts the records of one device. */
export class RecordCipher {
  /** By the salt's first bytes. Deriving a key costs more than decrypting a page. */
  private readonly keys = new Map<number, SaltedKey>();
  private readonly nonce = Buffer.alloc(NONCE_BYTES);
  private current: SaltedKey | undefined;
  private serial: Serial = { low: 0, high: 0 };
  private usedCount = 0;

  constructor(
    private readonly key: Key,
    private readonly deviceName: string,
    private readonly recordsPerSalt = RECORDS_PER_SALT,
  ) {}

  encrypt(slot: number, packed: Uint8Array): { data: Uint8Array; serial: Serial } {
    const { salt, key } = this.current && this.usedCount < this.recordsPerSalt ? this.current : this.drawSalt();
    const serial = (this.serial = { low: (this.serial.low + 1) >>> 0, high: this.serial.high });
    this.usedCount++;
    return { data: encrypt(key, this.nonceOf(slot, serial), packed, salt), serial };
  }

  /** Gives nothing unless this is the record that was made for the slot with this serial. */
  decrypt(slot: number, serial: Serial, record: Uint8Array): Uint8Array | undefined {
    if (record.length <= RECORD_OVERHEAD_BYTES) return undefined;
    return decrypt(this.keyOf(record).key, this.nonceOf(slot, serial), record.subarray(SALT_BYTES));
  }

  private drawSalt(): SaltedKey {
    const start = randomBytes(8);
    this.serial = { low: start.readUInt32LE(0), high: start.readUInt32LE(4) };
    this.usedCount = 0;
    return (this.current = this.keyOf(randomBytes(SALT_BYTES)));
  }

  /** The key for the salt that these bytes start with. */
  private keyOf(bytes: Uint8Array): SaltedKey {
    const hint = bytes[0] | (bytes[1] << 8) | (bytes[2] << 16);
    const kept = this.keys.get(hint);
    if (kept?.salt.every((byte, index) => byte === bytes[index])) return kept;
    const salt = Buffer.alloc(SALT_BYTES, bytes.subarray(0, SALT_BYTES));
    const salted = { salt, key: this.key.derive(`records ${RECORD_VERSION}`, this.deviceName, salt) };
    if (this.keys.size >= MAX_KEPT_KEYS) this.keys.clear();
    this.keys.set(hint, salted);
    return salted;
  }

  /** Valid until the next call. */
  private nonceOf(slot: number, { low, high }: Serial): Uint8Array {
    this.nonce.writeUInt32LE(slot, 0);
    this.nonce.writeUInt32LE(low, 4);
    this.nonce.writeUInt32LE(high, 8);
    return this.nonce;
  }
}
