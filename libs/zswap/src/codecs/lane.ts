import { PAGE_SIZE } from '#system';
import type { Codec } from './codecs.js';
import type { Encoded } from './group-encoder.js';
import type { Trained, TrainingJob } from './training.js';
import type { Dictionary } from './zstd-dictionaries.js';

/** How many pages one job can have. */
export const LANE_PAGES = 32;
export const LANE_BYTES = LANE_PAGES * PAGE_SIZE;

export type Timed<T> = T & { readonly cpuMs: number };

/** A place for one job at a time: fill `input`, start the job, and find the result in `output`. */
export interface Lane {
  readonly input: Uint8Array;
  readonly output: Uint8Array;
  /** Compresses the pages together. */
  encode(pageCount: number, codecs: readonly Codec[], dictionary?: Dictionary): Promise<Timed<Encoded>>;
  /** Squeezes each page into its own 4 KiB of `output`. */
  squeeze(pageCount: number, codec: Codec, dictionary?: Dictionary): Promise<Timed<{ readonly lengths: number[] }>>;
}

/** Where recompression runs. The simulation brings its own. */
export interface LaneSource {
  /** At low priority. With `isUrgent`, as many as this machine can keep busy; otherwise one. */
  lanes(isUrgent: boolean): Lane[];
  /** At normal priority, for work that stores may be waiting for. */
  reliefLanes(): Lane[];
  /** One at a time. */
  train(job: TrainingJob): Promise<Timed<Trained>>;
  /** Frees what is not in use. Later jobs start it again. */
  rest(): Promise<void>;
  /** Frees everything, once the running jobs have ended. */
  close(): Promise<void>;
}
