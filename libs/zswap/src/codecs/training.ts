import { PAGE_SIZE } from '#system';
import type { Codec } from './codecs.js';
import { subtractPointers } from './pointer-filter.js';
import { squeeze, SQUEEZE_FILTER } from './squeezed-page.js';
import { dictionaryEngine, type Dictionary } from './zstd-dictionaries.js';

/** One sample in this many is kept out of the training, to judge the result on pages that it has not seen. */
const HELD_OUT_EVERY = 9;
/** The id of a dictionary that is being judged. Those in use have positive ones. */
const TRIAL_ID = 0;
const JUDGE: Codec = { algo: 'zstd', level: 3 };

export interface TrainingJob {
  /** Whole pages. The job overwrites them. */
  readonly samples: Uint8Array<ArrayBuffer>;
  readonly maxBytes: number;
  /** The dictionary to beat, if there is one. */
  readonly rival?: Dictionary;
}

export interface Trained {
  /** Empty if the samples have too little in common. */
  readonly bytes: Uint8Array;
  /** What it saves on a page that it was not trained on, on average. */
  readonly gainBytes: number;
}

/** Trains a dictionary and measures its worth. It touches nothing of the cache, and runs on any thread. */
export function train({ samples, maxBytes, rival }: TrainingJob): Trained {
  const engine = dictionaryEngine();
  const heldOut: Uint8Array[] = [];
  const words = new Int32Array(samples.buffer, samples.byteOffset, samples.length / 4);
  let keptCount = 0;
  for (let index = 0; index < samples.length / PAGE_SIZE; index++) {
    const page = samples.subarray(index * PAGE_SIZE, (index + 1) * PAGE_SIZE);
    if (index % HELD_OUT_EVERY === 0) heldOut.push(Uint8Array.from(page));
    else {
      samples.set(page, keptCount * PAGE_SIZE);
      subtractPointers(words, keptCount++, SQUEEZE_FILTER);
    }
  }
  const room = new Uint8Array(maxBytes);
  const bytes = room.slice(0, engine?.train(samples.subarray(0, keptCount * PAGE_SIZE), PAGE_SIZE, room) ?? 0);
  if (bytes.length === 0) return { bytes, gainBytes: 0 };
  try {
    return { bytes, gainBytes: meanLength(heldOut, rival) - meanLength(heldOut, { id: TRIAL_ID, bytes }) };
  } finally {
    engine?.forget(TRIAL_ID);
  }
}

function meanLength(pages: readonly Uint8Array[], dictionary: Dictionary | undefined): number {
  const output = new Uint8Array(PAGE_SIZE);
  return pages.reduce((sum, page) => sum + (squeeze(page, JUDGE, dictionary, output) || PAGE_SIZE), 0) / pages.length;
}
