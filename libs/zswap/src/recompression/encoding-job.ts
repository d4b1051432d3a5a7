import { PAGE_SIZE } from '#system';
import { Encoding } from '../codecs/codec.js';
import { compress, decode, type Codec } from '../codecs/codecs.js';
import { restorePointers, subtractPointers } from '../codecs/pointer-filter.js';
import { MAX_GROUP_PAGES } from '../pages/cold-groups.js';

export const JOB_BYTES = MAX_GROUP_PAGES * PAGE_SIZE;

/** With fewer pointers a page than this, the filter is not worth a trial. */
const MIN_POINTERS_PER_PAGE = 8;

/** What came of a job. `length` is 0 if no codec made the pages smaller. */
export interface Encoded {
  readonly length: number;
  readonly encoding: number;
  readonly isFiltered: boolean;
  readonly cpuMs: number;
}

/** Compresses pages together as small as the codecs can. It touches nothing of the cache, and runs on any thread. */
export class GroupEncoder {
  private readonly filtered = new Int32Array(JOB_BYTES / 4);
  private readonly trial = new Uint8Array(JOB_BYTES);
  private readonly decoded = new Int32Array(JOB_BYTES / 4);

  encode(pages: Uint8Array, codecs: readonly Codec[], output: Uint8Array): Omit<Encoded, 'cpuMs'> {
    const filtered = pages.length > PAGE_SIZE ? this.filterIfItPays(pages, codecs[0]) : undefined;
    let best = { length: 0, encoding: 0, isFiltered: false };
    for (const codec of codecs) {
      const length = compress(codec, filtered ?? pages, this.trial);
      if (length === 0 || length >= (best.length || pages.length)) continue;
      const result = { length, encoding: Encoding[codec.algo], isFiltered: filtered !== undefined };
      if (!this.decodesTo(pages, result))
        throw new Error(`${codec.algo} did not give back the pages that it was given`);
      output.set(this.trial.subarray(0, length));
      best = result;
    }
    return best;
  }

  /** The codec's quickest level tells well enough which form its slow one will do better on. */
  private filterIfItPays(pages: Uint8Array, { algo }: Codec): Uint8Array | undefined {
    const pageCount = pages.length / PAGE_SIZE;
    const filtered = new Uint8Array(this.filtered.buffer, 0, pages.length);
    filtered.set(pages);
    let pointerCount = 0;
    for (let index = 0; index < pageCount; index++) pointerCount += subtractPointers(this.filtered, index);
    if (pointerCount < pageCount * MIN_POINTERS_PER_PAGE) return undefined;
    const quick = { algo, level: 1 };
    const sizeOf = (bytes: Uint8Array): number => compress(quick, bytes, this.trial) || Infinity;
    return sizeOf(filtered) < sizeOf(pages) ? filtered : undefined;
  }

  /** The result is about to replace the only copy. */
  private decodesTo(pages: Uint8Array, { length, encoding, isFiltered }: Omit<Encoded, 'cpuMs'>): boolean {
    const decoded = new Uint8Array(this.decoded.buffer, 0, pages.length);
    if (!decode(encoding, this.trial, length, decoded)) return false;
    for (let index = 0; isFiltered && index < pages.length / PAGE_SIZE; index++) restorePointers(this.decoded, index);
    return Buffer.compare(decoded, pages) === 0;
  }
}
