// byte  0                     16        20              24          40       44     4096
//     | "zswapd swapfile\n" | version | segment bytes | random id | CRC-32 | zeros | segment 0 | segment 1 | ...
//
// Numbers are 32-bit and little-endian. The CRC covers the bytes before it. Only the magic and the version will keep
// their places in later versions. Version 1 is a file that grows and shrinks. Version 2 has the same layout, on a
// partition or in a file that was made ahead: that keeps its length and its blocks.
import { randomBytes } from 'node:crypto';
import { crc32 } from '@node-rs/crc32';
import { BackingError } from '../store/backing-error.js';
import type { LockedFile } from '../files/locked-file.js';

export const HEADER_BYTES = 4096;
export const MIN_SEGMENT_BYTES = 16 * 1024;
export const MAX_SEGMENT_BYTES = 256 * 1024;

const MAGIC = 'zswapd swapfile\n';
const GROWING_VERSION = 1;
const FIXED_VERSION = 2;
const VERSION_AT = 16;
const SEGMENT_BYTES_AT = 20;
const ID_AT = 24;
const CRC_AT = 40;
const ZEROS_AT = 44;

export interface Header {
  readonly id: string;
  readonly segmentBytes: number;
  readonly isFixed: boolean;
}

/** Gives the file a new identity, and so gives up its records. */
export async function writeHeader(file: LockedFile, { segmentBytes, isFixed }: Omit<Header, 'id'>): Promise<Header> {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write(MAGIC, 'latin1');
  bytes.writeUInt32LE(isFixed ? FIXED_VERSION : GROWING_VERSION, VERSION_AT);
  bytes.writeUInt32LE(segmentBytes, SEGMENT_BYTES_AT);
  randomBytes(CRC_AT - ID_AT).copy(bytes, ID_AT);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CRC_AT)), CRC_AT);

  await file.makePrivate();
  await file.write([bytes], 0);
  if (!isFixed) await file.setLength(HEADER_BYTES);
  // After a power cut, records without their header would look like someone else's file.
  await file.sync();
  return decode(bytes);
}

/** Resolves to `undefined` if the file is not ours. Throws if it is from a newer version. */
export async function readHeader(file: LockedFile): Promise<(Header & { readonly isIntact: boolean }) | undefined> {
  const bytes = Buffer.alloc(HEADER_BYTES);
  await file.readUpTo(bytes, 0);
  if (bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) return undefined;
  const version = bytes.readUInt32LE(VERSION_AT);
  if (version > FIXED_VERSION) {
    throw new BackingError(
      `The ${file.label} has format version ${version}, from a newer zswapd; this one knows up to ${FIXED_VERSION}`,
      'EINVAL',
    );
  }
  // A program that takes a partition over may leave its first bytes alone, as fdisk and mkswap do.
  if (version === FIXED_VERSION && bytes.subarray(ZEROS_AT).some(Boolean)) return undefined;
  return { ...decode(bytes), isIntact: bytes.readUInt32LE(CRC_AT) === crc32(bytes.subarray(0, CRC_AT)) };
}

function decode(bytes: Buffer): Header {
  return {
    id: bytes.toString('hex', ID_AT, CRC_AT),
    segmentBytes: bytes.readUInt32LE(SEGMENT_BYTES_AT),
    isFixed: bytes.readUInt32LE(VERSION_AT) === FIXED_VERSION,
  };
}
