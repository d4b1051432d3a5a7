import type { OpenFile } from '#system';
import type { SaveCipher } from '../cipher/save-cipher.js';
import { checksumOf } from '../codecs/packed-page.js';
import {
  BLOCK_HEAD_BYTES,
  ENCRYPTED_VERSION,
  MAGIC,
  PLAIN_VERSION,
  PREAMBLE_BYTES,
  type SnapshotHeader,
} from './format.js';

const BLOCK_BYTES = 256 * 1024;
const MAX_RECORD_BYTES = 66 * 1024;

/** Gathers records into checksummed blocks. Call `writeBlock` between records whenever `isFull`. */
export class BlockWriter {
  private readonly payload = Buffer.allocUnsafe(BLOCK_BYTES + MAX_RECORD_BYTES);
  private length = 0;
  private blockNumber = 0;

  constructor(
    private readonly file: OpenFile,
    private readonly cipher?: SaveCipher,
  ) {}

  get isFull(): boolean {
    return this.length >= BLOCK_BYTES;
  }

  async writeHeader(header: SnapshotHeader): Promise<void> {
    const preamble = Buffer.alloc(PREAMBLE_BYTES, MAGIC);
    preamble.writeUInt32LE(this.cipher ? ENCRYPTED_VERSION : PLAIN_VERSION, MAGIC.length);
    await this.file.appendFile(this.cipher ? Buffer.concat([preamble, keyFieldsOf(this.cipher)]) : preamble);
    await this.writePayload(Buffer.from(JSON.stringify(header)));
  }

  number(value: number, byteCount: number): this {
    this.length = this.payload.writeUIntLE(value, this.length, byteCount);
    return this;
  }

  bytes(data: Uint8Array): this {
    this.number(data.length, 2);
    this.payload.set(data, this.length);
    this.length += data.length;
    return this;
  }

  async writeBlock(): Promise<void> {
    await this.writePayload(this.payload.subarray(0, this.length));
    this.length = 0;
  }

  private async writePayload(plain: Uint8Array): Promise<void> {
    const payload = this.cipher?.encrypt(this.blockNumber, plain) ?? plain;
    const head = Buffer.alloc(BLOCK_HEAD_BYTES);
    head.writeUInt32LE(payload.length, 0);
    head.writeInt32LE(checksumOf(payload) ^ this.blockNumber++, 4);
    await this.file.appendFile(head);
    await this.file.appendFile(payload);
  }
}

function keyFieldsOf({ keyId, salt }: SaveCipher): Buffer {
  const fields = Buffer.concat([Buffer.from(keyId, 'hex'), salt, Buffer.alloc(4)]);
  fields.writeInt32LE(checksumOf(fields.subarray(0, -4)) | 0, fields.length - 4);
  return fields;
}
