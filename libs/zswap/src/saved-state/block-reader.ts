import type { OpenFile } from '#system';
import { checksumOf } from '../codecs/packed-page.js';
import {
  BLOCK_HEAD_BYTES,
  MAGIC,
  MAX_BLOCK_BYTES,
  OLDEST_VERSION,
  parseHeader,
  PREAMBLE_BYTES,
  VERSION,
  type SnapshotHeader,
} from './format.js';

/** Reads checksummed blocks, and the fields in them. Whatever is wrong with the file is thrown as a plain sentence. */
export class BlockReader {
  private storage = Buffer.alloc(0);
  private payload = this.storage;
  private offset = 0;
  private filePosition = 0;
  private fileBytes = 0;
  private blockNumber = 0;

  constructor(private readonly file: OpenFile) {}

  get isBlockDone(): boolean {
    return this.offset === this.payload.length;
  }

  async readHeader(): Promise<SnapshotHeader> {
    this.fileBytes = (await this.file.stat()).size;
    const preamble = await this.read(PREAMBLE_BYTES);
    if (preamble.toString('latin1', 0, MAGIC.length) !== MAGIC) throw new Error('it is not a file of saved pages');
    const version = preamble.readUInt32LE(MAGIC.length);
    if (version < OLDEST_VERSION || version > VERSION) {
      throw new Error(
        `it has format version ${version}, and this zswapd reads ${OLDEST_VERSION} to ${VERSION}; a newer one may have written it`,
      );
    }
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
    this.payload = await this.read(length);
    this.offset = 0;
    if ((checksumOf(this.payload) ^ this.blockNumber++) !== checksum) throw new Error(damage);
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
