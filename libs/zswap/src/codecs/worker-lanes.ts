import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import type { Codec } from './codecs.js';
import { LANE_BYTES, type Lane, type LaneSource, type Timed } from './lane.js';
import type { Trained, TrainingJob } from './training.js';
import type { Dictionary } from './zstd-dictionaries.js';

/** While a thread works on one lane, the main thread fills the other. */
const LANES_PER_THREAD = 2;
const MAX_THREADS = 4;
/**
 * koffi never frees what it took for a thread: about 40 KiB, and three of the 65,530 mappings that Linux allows. So
 * after this many have ended, idle threads are kept, which by then costs less.
 */
const MAX_ENDED_THREADS = 64;

export interface ThreadSetup {
  /** Each lane's input and output. */
  readonly memory: SharedArrayBuffer[];
  readonly isPolite: boolean;
}

interface PagesJob {
  readonly kind: 'encode' | 'squeeze';
  readonly pageCount: number;
  readonly codecs: readonly Codec[];
  readonly dictionary?: Dictionary;
}

export type JobRequest = { readonly lane: number } & (PagesJob | (TrainingJob & { readonly kind: 'train' }));
export type JobReply = { readonly lane: number } & ({ readonly result: object } | { readonly failure: string });

/** A thread that starts with its first job. */
class EncoderThread {
  readonly lanes: Lane[];
  /** Set by each job. */
  hasWorked = false;

  private readonly memory = Array.from({ length: LANES_PER_THREAD }, () => new SharedArrayBuffer(2 * LANE_BYTES));
  private readonly waiting = new Map<number, (reply: JobReply) => void>();
  private worker: Worker | undefined;

  constructor(private readonly isPolite: boolean) {
    this.lanes = this.memory.map((buffer, lane) => ({
      input: new Uint8Array(buffer, 0, LANE_BYTES),
      output: new Uint8Array(buffer, LANE_BYTES),
      encode: (pageCount, codecs, dictionary) => this.run({ kind: 'encode', lane, pageCount, codecs, dictionary }),
      squeeze: (pageCount, codec, dictionary) =>
        this.run({ kind: 'squeeze', lane, pageCount, codecs: [codec], dictionary }),
    }));
  }

  get isIdle(): boolean {
    return this.worker !== undefined && this.waiting.size === 0;
  }

  async end(): Promise<void> {
    const { worker } = this;
    if (!worker) return;
    this.worker = undefined;
    worker.ref();
    // Asked, not terminated, so that it frees its native contexts.
    worker.postMessage('stop');
    await new Promise((resolve) => worker.once('exit', resolve));
  }

  async run<Result>(request: JobRequest): Promise<Result> {
    this.hasWorked = true;
    const worker = (this.worker ??= this.start());
    worker.ref();
    const reply = await new Promise<JobReply>((resolve) => {
      this.waiting.set(request.lane, resolve);
      worker.postMessage(request, request.kind === 'train' ? [request.samples.buffer] : []);
    });
    if ('failure' in reply) throw new Error(`Recompression failed: ${reply.failure}`);
    return reply.result as Result;
  }

  private start(): Worker {
    const worker = new Worker(createRequire(import.meta.url).resolve('#recompression-worker'), {
      workerData: { memory: this.memory, isPolite: this.isPolite } satisfies ThreadSetup,
      execArgv: [],
      // By default a thread reserves 512 MiB for code, and under `ulimit -v` ends the process if it cannot.
      resourceLimits: { maxYoungGenerationSizeMb: 2, codeRangeSizeMb: 16 },
    });
    const answer = (reply: JobReply): void => {
      this.waiting.get(reply.lane)?.(reply);
      this.waiting.delete(reply.lane);
      if (this.waiting.size === 0 && this.worker === worker) worker.unref();
    };
    const fail = (failure: string): void => {
      if (this.worker !== worker) return;
      this.worker = undefined;
      for (const lane of [...this.waiting.keys()]) answer({ lane, failure });
    };
    worker.on('message', answer);
    worker.on('error', (error) => fail(error.message));
    return worker.on('exit', () => fail('its thread ended'));
  }
}

export class WorkerLanes implements LaneSource {
  private readonly threads: EncoderThread[] = [];
  private readonly relief = new EncoderThread(false);
  /** Apart from the others, since one training takes as long as a thousand other jobs. */
  private readonly training = new EncoderThread(false);

  constructor(private endingsLeft = MAX_ENDED_THREADS) {}

  lanes(isUrgent: boolean): Lane[] {
    const threadCount = isUrgent ? Math.min(MAX_THREADS, availableParallelism()) : 1;
    while (this.threads.length < threadCount) this.threads.push(new EncoderThread(true));
    return isUrgent ? this.threads.flatMap(({ lanes }) => lanes) : [this.threads[0].lanes[0]];
  }

  reliefLanes(): Lane[] {
    return this.relief.lanes;
  }

  train(job: TrainingJob): Promise<Timed<Trained>> {
    return this.training.run({ ...job, kind: 'train', lane: 0 });
  }

  async rest(): Promise<void> {
    // Relief comes in bursts, between which its thread is idle.
    const resting = [...this.threads, this.training, ...(this.relief.hasWorked ? [] : [this.relief])];
    this.relief.hasWorked = false;
    const ending = resting.filter(({ isIdle }) => isIdle).slice(0, this.endingsLeft);
    this.endingsLeft -= ending.length;
    await Promise.all(ending.map((thread) => thread.end()));
  }

  async close(): Promise<void> {
    await Promise.all([...this.threads, this.relief, this.training].map((thread) => thread.end()));
  }
}
