// A squeezed page is compressed alone, after pointer filter 2, and with its tenant's dictionary if there is one. The
// four bytes that open every zstd frame are left out. This is part of the stored formats.
import { PAGE_SIZE } from '#system';
import { Encoding } from './codec.js';
import { compress, decode, type Codec } from './codecs.js';
import { restorePointers, subtractPointers } from './pointer-filter.js';
import type { Dictionary } from './zstd-dictionaries.js';

/** Dictionaries are trained on pages that went through this filter. */
export const SQUEEZE_FILTER = 2;

const ZSTD_MAGIC = Uint8Array.of(0x28, 0xb5, 0x2f, 0xfd);

const words = new Int32Array(PAGE_SIZE / 4);
const filtered = new Uint8Array(words.buffer);
const frame = new Uint8Array(2 * PAGE_SIZE);

/** Returns the length in `target`, or 0 if the page does not shrink. */
export function squeeze(
  page: Uint8Array,
  codec: Codec,
  dictionary: Dictionary | undefined,
  target: Uint8Array,
): number {
  filtered.set(page);
  subtractPointers(words, 0, SQUEEZE_FILTER);
  const end = compress(codec, filtered, frame, dictionary);
  if (end === 0 || end >= PAGE_SIZE) return 0;
  const data = frame.subarray(codec.algo === 'zstd' ? ZSTD_MAGIC.length : 0, end);
  target.set(data);
  // The result is about to replace the only copy.
  const isWhole = unsqueeze(target.subarray(0, data.length), Encoding[codec.algo], dictionary, filtered);
  if (isWhole && Buffer.compare(filtered, page) === 0) return data.length;
  throw new Error(`${codec.algo} did not give back the page that it was given`);
}

/** Tells whether the data gave exactly one page. */
export function unsqueeze(
  data: Uint8Array,
  encoding: number,
  dictionary: Dictionary | undefined,
  target: Uint8Array,
): boolean {
  const start = encoding === Encoding.zstd ? ZSTD_MAGIC.length : 0;
  frame.set(ZSTD_MAGIC);
  frame.set(data, start);
  if (!decode(encoding, frame, start + data.length, filtered, dictionary)) return false;
  restorePointers(words, 0, SQUEEZE_FILTER);
  target.set(filtered);
  return true;
}

/** Squeezes each page into its own 4 KiB of `output`, and returns the lengths. */
export function squeezeEach(
  pages: Uint8Array,
  codec: Codec,
  dictionary: Dictionary | undefined,
  output: Uint8Array,
): number[] {
  const lengths: number[] = [];
  for (let at = 0; at < pages.length; at += PAGE_SIZE) {
    lengths.push(squeeze(pages.subarray(at, at + PAGE_SIZE), codec, dictionary, output.subarray(at)));
  }
  return lengths;
}
