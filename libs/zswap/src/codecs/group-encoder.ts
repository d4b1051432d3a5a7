import { PAGE_SIZE } from '#system';
import { MAX_GROUP_PAGES } from '../limits.js';
import { Encoding } from './codec.js';
import { compress, decode, type Codec } from './codecs.js';
import { FILTERS, NO_FILTER, restorePointers, subtractPointers } from './pointer-filter.js';
import { squeeze, SQUEEZE_FILTER } from './squeezed-page.js';
import type { Dictionary } from './zstd-dictionaries.js';

const GROUP_BYTES = MAX_GROUP_PAGES * PAGE_SIZE;

/** With fewer pointers a page than this, the filter is not worth a trial. */
const MIN_POINTERS_PER_PAGE = 8;

/** `length` is 0 if no codec made the pages smaller. A single page comes back squeezed. */
export interface Encoded {
  readonly length: number;
  readonly encoding: number;
  readonly filter: number;
}

/** Compresses pages together as small as the codecs can. It touches nothing of the cache, and runs on any thread. */
export class GroupEncoder {
  private readonly filtered = new Int32Array(GROUP_BYTES / 4);
  private readonly trial = new Uint8Array(GROUP_BYTES);
  private readonly decoded = new Int32Array(GROUP_BYTES / 4);

  encode(pages: Uint8Array, codecs: readonly Codec[], dictionary: Dictionary | undefined, output: Uint8Array): Encoded {
    const isSingle = pages.length === PAGE_SIZE;
    const filter = isSingle ? SQUEEZE_FILTER : this.bestFilter(pages, codecs[0]);
    const input = isSingle || filter === NO_FILTER ? pages : this.apply(filter, pages).bytes;
    let best = { length: 0, encoding: 0, filter };
    for (const codec of codecs) {
      const length = isSingle
        ? squeeze(pages, codec, dictionary, this.trial)
        : compress(codec, input, this.trial, dictionary);
      if (length === 0 || length >= (best.length || pages.length)) continue;
      best = { length, encoding: Encoding[codec.algo], filter };
      if (!isSingle && !this.decodesTo(pages, best, dictionary)) {
        throw new Error(`${codec.algo} did not give back the pages that it was given`);
      }
      output.set(this.trial.subarray(0, length));
    }
    return best;
  }

  /** Tries each filter at the codec's quickest level. The winner there nearly always wins at the slow level too. */
  private bestFilter(pages: Uint8Array, { algo }: Codec): number {
    const sizeOf = (bytes: Uint8Array): number => compress({ algo, level: 1 }, bytes, this.trial) || Infinity;
    let best: { filter: number; sizeBytes: number } | undefined;
    for (const filter of FILTERS) {
      const { bytes, pointerCount } = this.apply(filter, pages);
      if (pointerCount < (pages.length / PAGE_SIZE) * MIN_POINTERS_PER_PAGE) break;
      best ??= { filter: NO_FILTER, sizeBytes: sizeOf(pages) };
      const sizeBytes = sizeOf(bytes);
      if (sizeBytes < best.sizeBytes) best = { filter, sizeBytes };
    }
    return best?.filter ?? NO_FILTER;
  }

  private apply(filter: number, pages: Uint8Array): { bytes: Uint8Array; pointerCount: number } {
    const bytes = new Uint8Array(this.filtered.buffer, 0, pages.length);
    bytes.set(pages);
    let pointerCount = 0;
    for (let index = 0; index < pages.length / PAGE_SIZE; index++) {
      pointerCount += subtractPointers(this.filtered, index, filter);
    }
    return { bytes, pointerCount };
  }

  /** The result is about to replace the only copy. */
  private decodesTo(pages: Uint8Array, { length, encoding, filter }: Encoded, dictionary?: Dictionary): boolean {
    const decoded = new Uint8Array(this.decoded.buffer, 0, pages.length);
    if (!decode(encoding, this.trial, length, decoded, dictionary)) return false;
    for (let index = 0; index < pages.length / PAGE_SIZE; index++) restorePointers(this.decoded, index, filter);
    return Buffer.compare(decoded, pages) === 0;
  }
}
