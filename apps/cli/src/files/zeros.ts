import { PAGE_BYTES } from '#client/internal';

const ZERO_PAGE = Buffer.alloc(PAGE_BYTES);

/** The stretches between pages of zeros, each with where it starts. */
export function* dataRuns(bytes: Buffer): Generator<{ start: number; data: Buffer }> {
  const isHole = (start: number): boolean => {
    const length = Math.min(PAGE_BYTES, bytes.length - start);
    return bytes.compare(ZERO_PAGE, 0, length, start, start + length) === 0;
  };
  for (let start = 0, end = 0; start < bytes.length; start = end += PAGE_BYTES) {
    while (end < bytes.length && !isHole(end)) end += PAGE_BYTES;
    if (end > start) yield { start, data: bytes.subarray(start, end) };
  }
}

export function isZeros(bytes: Buffer): boolean {
  return dataRuns(bytes).next().done === true;
}
