import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import type { Codec } from './codecs.js';
import { JOB_BYTES, type Encoded } from './group-encoder.js';

/** While a thread works on one lane, the main thread fills the other. */
const LANES_PER_THREAD = 2;
const MAX_THREADS = 4;
/**
 * koffi never frees what it took for a thread: about 40 KiB, and three of the 65,530 mappings that Linux allows. So
 * after this many have ended, idle threads are kept, which by then costs less.
 */
const MAX_ENDED_THREADS = 64;

/** A place for one job at a time: fill `input`, call `encode`, and find the result in `output`. */
export interface Lane {
  readonly input: Uint8Array;
  readonly output: Uint8Array;
  encode(pageCount: number, codecs: readonly Codec[]): Promise<Encoded>;
}

/** Where recompression runs. The simulation brings its own. */
export interface LaneSource {
  /** With `isUrgent`, as many as this machine can keep busy; otherwise one. */
  lanes(isUrgent: boolean): Lane[];
  /** Frees what is not in use. Later jobs start it again. */
  rest(): Promise<void>;
  /** Frees everything. No job may be running. */
  close(): Promise<void>;
}

export interface JobRequest {
  readonly lane: number;
  readonly pageCount: number;
  readonly codecs: readonly Codec[];
}

export type JobReply = { readonly lane: number } & ({ readonly encoded: Encoded } | { readonly failure: string });

/** A thread that starts with its first job. */
class EncoderThread {
  readonly lanes: Lane[];

  private readonly memory = Array.from({ length: LANES_PER_THREAD }, () => new SharedArrayBuffer(2 * JOB_BYTES));
  private readonly waiting = new Map<number, (reply: JobReply) => void>();
  private worker: Worker | undefined;

  constructor() {
    this.lanes = this.memory.map((buffer, lane) => ({
      input: new Uint8Array(buffer, 0, JOB_BYTES),
      output: new Uint8Array(buffer, JOB_BYTES),
      encode: (pageCount, codecs) => this.run({ lane, pageCount, codecs }),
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

  private async run(request: JobRequest): Promise<Encoded> {
    const worker = (this.worker ??= this.start());
    worker.ref();
    const reply = await new Promise<JobReply>((resolve) => {
      this.waiting.set(request.lane, resolve);
      worker.postMessage(request);
    });
    if ('failure' in reply) throw new Error(`Recompression failed: ${reply.failure}`);
    return reply.encoded;
  }

  private start(): Worker {
    const worker = new Worker(createRequire(import.meta.url).resolve('#recompression-worker'), {
      workerData: this.memory,
      execArgv: [],
      // By default a thread reserves 512 MiB for code, and under `ulimit -v` ends the process if it cannot.
      resourceLimits: { maxYoungGenerationSizeMb: 2, codeRangeSizeMb: 16 },
    });
    const answer = (reply: JobReply): void => {
      this.waiting.get(reply.lane)?.(reply);
      this.waiting.delete(reply.lane);
      if (this.waiting.size === 0) worker.unref();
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

  constructor(private endingsLeft = MAX_ENDED_THREADS) {}

  lanes(isUrgent: boolean): Lane[] {
    const threadCount = isUrgent ? Math.min(MAX_THREADS, availableParallelism()) : 1;
    while (this.threads.length < threadCount) this.threads.push(new EncoderThread());
    return isUrgent ? this.threads.flatMap(({ lanes }) => lanes) : [this.threads[0].lanes[0]];
  }

  async rest(): Promise<void> {
    const ending = this.threads.filter(({ isIdle }) => isIdle).slice(0, this.endingsLeft);
    this.endingsLeft -= ending.length;
    await Promise.all(ending.map((thread) => thread.end()));
  }

  async close(): Promise<void> {
    await Promise.all(this.threads.map((thread) => thread.end()));
  }
}
