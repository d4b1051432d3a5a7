import { PAGE_SIZE } from '#system';

/** One page of a folio, without a copy. */
export function pageOf(folio: Uint8Array, index: number): Uint8Array {
  if (folio.length === PAGE_SIZE) return folio;
  return new Uint8Array(folio.buffer, folio.byteOffset + index * PAGE_SIZE, PAGE_SIZE);
}

/** A private copy, for a request that has to wait while its caller reuses the buffer. */
export function copyOf(bytes: Uint8Array): Uint8Array {
  const copy = Buffer.allocUnsafe(bytes.length);
  copy.set(bytes);
  return copy;
}
