import { PAGE_SIZE } from '#system';

const WORD_BYTES = 8;

/** Whether the page is one 8-byte word over and over. */
export function isSameFilled(page: Uint8Array): boolean {
  for (let index = 0; index < WORD_BYTES; index++) {
    if (page[index] !== page[PAGE_SIZE - WORD_BYTES + index] || page[index] !== page[WORD_BYTES + index]) return false;
  }
  return repeatsEvery(page, WORD_BYTES);
}

export function isAllZero(bytes: Uint8Array): boolean {
  return bytes[0] === 0 && repeatsEvery(bytes, 1);
}

function repeatsEvery(bytes: Uint8Array, period: number): boolean {
  return Buffer.compare(bytes.subarray(period), bytes.subarray(0, bytes.length - period)) === 0;
}

/** The little-endian 32-bit word at `offset`. */
export function wordAt(page: Uint8Array, offset: number): number {
  return (page[offset] | (page[offset + 1] << 8) | (page[offset + 2] << 16) | (page[offset + 3] << 24)) >>> 0;
}

export function fillPage(page: Uint8Array, low: number, high: number): void {
  if (low === high && low === (low & 0xff) * 0x01010101) return void page.fill(low & 0xff);
  for (let index = 0; index < 4; index++) {
    page[index] = low >>> (index * 8);
    page[index + 4] = high >>> (index * 8);
  }
  for (let filled = WORD_BYTES; filled < PAGE_SIZE; filled *= 2) page.copyWithin(filled, 0, filled);
}

/** Stands in for the page's checksum, which would cost more than the page itself. */
export function fillChecksum(low: number, high: number): number {
  return (Math.imul(low, 0x9e3779b1) ^ high) >>> 0;
}
