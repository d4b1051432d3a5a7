import type { OpenFile } from '#system';
import { KEY_ID_BYTES, keyMismatch, type Key } from '../cipher/key.js';
import { SAVE_SALT_BYTES, SaveCipher } from '../cipher/save-cipher.js';
import { checksumOf } from '../codecs/packed-page.js';
import {
  BLOCK_HEAD_BYTES,
  ENCRYPTED_VERSION,
  MAGIC,
  MAX_BLOCK_BYTES,
  OLDEST_VERSION,
  parseHeader,
  PREAMBLE_BYTES,
  type SnapshotHeader,
} from './format.js';

/** Reads checksummed blocks, and the fields in them. Whatever is wrong with the file is thrown as a plain sentence. */
export class BlockReader {
  private storage = Buffer.alloc(0);
  private payload: Buffer = this.storage;
  private cipher: SaveCipher | undefined;
  private offset = 0;
  private filePosition = 0;
  private fileBytes = 0;
  private blockNumber = 0;

  constructor(
    private readonly file: OpenFile,
    private readonly deviceName = '',
    private readonly key?: Key,
  ) {}

  /** Known once the header has been read. */
  get isEncrypted(): boolean {
    return this.cipher !== undefined;
  }

  get isBlockDone(): boolean {
    return this.offset === this.payload.length;
  }

  /** Gives what an encrypted file says of its key, and nothing for a plain one. */
  async readPreamble(): Promise<{ keyId: string; salt: Uint8Array } | undefined> {
    this.fileBytes = (await this.file.stat()).size;
    const preamble = await this.read(PREAMBLE_BYTES);
    if (preamble.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('it is not a file of saved pages');
    const version = preamble.readUInt32LE(MAGIC.length);
    if (version < OLDEST_VERSION || version > ENCRYPTED_VERSION) {
      throw new Error(
        `it has format version ${version}, and this zswapd reads ${OLDEST_VERSION} to ${ENCRYPTED_VERSION}; a newer one may have written it`,
      );
    }
    if (version !== ENCRYPTED_VERSION) return undefined;
    const fields = Buffer.from(await this.read(KEY_ID_BYTES + SAVE_SALT_BYTES + 4));
    if ((checksumOf(fields.subarray(0, -4)) | 0) !== fields.readInt32LE(fields.length - 4)) {
      throw new Error(`it has format version ${version}, and is damaged where that names its key`);
    }
    return { keyId: fields.toString('hex', 0, KEY_ID_BYTES), salt: fields.subarray(KEY_ID_BYTES, -4) };
  }

  async readHeader(): Promise<SnapshotHeader> {
    const named = await this.readPreamble();
    const mismatch = named && keyMismatch(named.keyId, this.key);
    if (mismatch) throw new Error(`it is ${mismatch}`);
    this.cipher = named && new SaveCipher(this.key as Key, this.deviceName, named.salt);
    await this.readBlock();
    const header = parseHeader(this.payload.toString());
    if (!header) throw new Error('its header is damaged');
    return header;
  }

  async readBlock(): Promise<void> {
    const damage = `it is damaged in the block at byte ${this.filePosition}`;
    const head = await this.read(BLOCK_HEAD_BYTES);
    const [length, checksum] = [head.readUInt32LE(0), head.readInt32LE(4)];
    if (length > MAX_BLOCK_BYTES) throw new Error(damage);
    const stored = await this.read(length);
    if ((checksumOf(stored) ^ this.blockNumber) !== checksum) throw new Error(damage);
    const payload = this.cipher ? this.cipher.decrypt(this.blockNumber, stored) : stored;
    if (!payload) throw new Error(`${damage}, which was changed, or is from another save or another device`);
    this.payload = payload;
    this.offset = 0;
    this.blockNumber++;
  }

  /** Reads a field that must be below `bound`. */
  number(byteCount: number, bound = Infinity): number {
    const value = this.payload.readUIntLE(this.advance(byteCount), byteCount);
    if (value >= bound) throw new Error(`a record holds ${value} where less than ${bound} belongs`);
    return value;
  }

  /** Valid until the next block is read. */
  bytes(maxLength: number): Uint8Array {
    const length = this.number(2, maxLength + 1);
    if (length === 0) throw new Error('a record is empty');
    return this.payload.subarray(this.advance(length), this.offset);
  }

  expectEnd(): void {
    if (!this.isBlockDone || this.fileBytes > this.filePosition) throw new Error('it goes on after its end');
  }

  private advance(byteCount: number): number {
    if (this.offset + byteCount > this.payload.length) throw new Error('a record runs past the end of its block');
    return (this.offset += byteCount) - byteCount;
  }

  private async read(length: number): Promise<Buffer<ArrayBuffer>> {
    if (this.filePosition + length > this.fileBytes) throw new Error(`it is truncated at byte ${this.fileBytes}`);
    if (this.storage.length < length) this.storage = Buffer.alloc(Math.ceil(length * 1.25));
    for (let filled = 0; filled < length;) {
      const { bytesRead } = await this.file.read(this.storage, filled, length - filled, this.filePosition);
      if (bytesRead === 0) throw new Error(`it is truncated at byte ${this.filePosition}`);
      filled += bytesRead;
      this.filePosition += bytesRead;
    }
    return this.storage.subarray(0, length);
  }
}
