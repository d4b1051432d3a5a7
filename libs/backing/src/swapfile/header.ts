// byte  0                     16        20              24          40       44     4096
//     | "zswapd swapfile\n" | version | segment bytes | random id | CRC-32 | zeros | segment 0 | segment 1 | ...
//
// Numbers are 32-bit and little-endian. The CRC covers the bytes before it. Only the magic and the version will keep
// their places in later versions.
import { randomBytes } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { BackingError } from '../store/backing-error.js';
import type { LockedFile } from '../files/locked-file.js';

export const HEADER_BYTES = 4096;
export const MIN_SEGMENT_BYTES = 16 * 1024;
export const MAX_SEGMENT_BYTES = 256 * 1024;

const MAGIC = 'zswapd swapfile\n';
const VERSION = 1;
const VERSION_AT = 16;
const SEGMENT_BYTES_AT = 20;
const ID_AT = 24;
const CRC_AT = 40;

export interface Header {
  readonly id: string;
  readonly segmentBytes: number;
}

/** Empties the file and gives it a new identity, unless it holds something that is not ours to destroy. */
export async function format(file: LockedFile, segmentBytes: number): Promise<Header> {
  if ((await file.stat()).lengthBytes > 0) await readOwnHeader(file);

  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write(MAGIC, 'latin1');
  bytes.writeUInt32LE(VERSION, VERSION_AT);
  bytes.writeUInt32LE(segmentBytes, SEGMENT_BYTES_AT);
  randomBytes(CRC_AT - ID_AT).copy(bytes, ID_AT);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CRC_AT)), CRC_AT);

  await file.makePrivate();
  await file.write([bytes], 0);
  await file.setLength(HEADER_BYTES);
  // After a power cut, records without their header would look like someone else's file.
  await file.sync();
  return decode(bytes);
}

export async function readHeader(file: LockedFile): Promise<Header> {
  const bytes = await readOwnHeader(file);
  if (bytes.readUInt32LE(CRC_AT) !== crc32(bytes.subarray(0, CRC_AT))) {
    throw new BackingError(`The header of the ${file.label} is damaged`);
  }
  return decode(bytes);
}

async function readOwnHeader(file: LockedFile): Promise<Buffer> {
  const bytes = Buffer.alloc(HEADER_BYTES);
  await file.readUpTo(bytes, 0);
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) {
    throw new BackingError(`${file.path} is not a zswapd swap file, and has been left as it is`, 'EINVAL');
  }
  const version = bytes.readUInt32LE(VERSION_AT);
  if (version > VERSION) {
    throw new BackingError(
      `The ${file.label} has format version ${version}, from a newer zswapd; this one knows version ${VERSION}`,
      'EINVAL',
    );
  }
  return bytes;
}

function decode(bytes: Buffer): Header {
  return { id: bytes.toString('hex', ID_AT, CRC_AT), segmentBytes: bytes.readUInt32LE(SEGMENT_BYTES_AT) };
}
