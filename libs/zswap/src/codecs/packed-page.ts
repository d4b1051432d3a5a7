import { crc32 } from '@node-rs/crc32';
import { decode } from './codecs.js';

/** A page as it is stored or sent to a backing store. */
export interface PackedPage {
  readonly data: Uint8Array;
  readonly encoding: number;
}

export function checksumOf(bytes: Uint8Array): number {
  return crc32(bytes as Buffer);
}

/** Decodes a packed page, and tells whether it is whole. */
export function unpack({ data, encoding }: PackedPage, checksum: number, target: Uint8Array): boolean {
  return decode(encoding, data, data.length, target) && checksumOf(target) === checksum;
}
