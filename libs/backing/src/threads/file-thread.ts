import { createRequire } from 'node:module';
import { performance } from 'node:perf_hooks';
import { Worker } from 'node:worker_threads';
import { createSharedMemory, DONE, State, type Reply, type Request, type SharedMemory } from './protocol.js';

export interface Call {
  /** Puts what the call needs into the thread's memory. Returns the request, or `undefined` if the call is reads. */
  prepare(memory: SharedMemory): Request | undefined;
  /** What the thread has left in `memory` stays there only until this returns. */
  finish(reply: Reply, memory?: SharedMemory): void;
}

export interface ThreadEvents {
  /** The thread can take a call. */
  onIdle(): void;
  onFailure(error: Error): void;
}

/** At exit, a thread gets this long to finish starting. */
const START_WAIT_MS = 10_000;

/**
 * A thread that makes one blocking call at a time. It keeps the process alive only while it starts. It must not be ended
 * then, not even by an exit: koffi aborts the whole process if its loading is cut short.
 */
export class FileThread<C extends Call> {
  isReady = false;
  call: C | undefined;
  /** When its last call began or ended. */
  sinceMs = performance.now();

  private readonly worker: Worker;
  private readonly memory = createSharedMemory();

  constructor(events: ThreadEvents) {
    this.worker = new Worker(createRequire(import.meta.url).resolve('#file-worker'), {
      workerData: this.memory,
      env: process.env,
      execArgv: [],
      // Otherwise a thread that ends would close the files that it has opened.
      trackUnmanagedFds: false,
      resourceLimits: { maxYoungGenerationSizeMb: 1, codeRangeSizeMb: 8, stackSizeMb: 1 },
    });
    this.worker.on('message', (message: Reply | typeof DONE) => {
      if (!this.isReady) this.worker.unref();
      this.isReady = true;
      this.finish(message === DONE ? { value: undefined } : message);
      events.onIdle();
    });
    this.worker.on('error', (error) => {
      this.finish({ failure: `its thread has failed: ${error.message}` });
      events.onFailure(error);
    });
  }

  get isIdle(): boolean {
    return this.isReady && !this.call;
  }

  /** Unlike `call`, this is true to the moment, however long the event loop has been busy. */
  get isInsideCall(): boolean {
    return Atomics.load(this.memory.state, 0) > State.idle;
  }

  start(call: C): void {
    this.call = call;
    this.sinceMs = performance.now();
    const request = call.prepare(this.memory);
    if (request) this.worker.postMessage(request);
    Atomics.store(this.memory.state, 0, request ? State.message : State.reads);
    Atomics.notify(this.memory.state, 0);
  }

  /** Blocks the calling thread until the call has returned, and tells whether it did so in time. */
  blockUntilReturned(timeoutMs: number): boolean {
    Atomics.wait(this.memory.state, 0, State.starting, START_WAIT_MS);
    const state = Atomics.load(this.memory.state, 0);
    return state <= State.idle || Atomics.wait(this.memory.state, 0, state, timeoutMs) !== 'timed-out';
  }

  /** Only for a thread that is idle. */
  end(): void {
    void this.worker.terminate();
  }

  private finish(reply: Reply): void {
    const { call } = this;
    this.call = undefined;
    this.sinceMs = performance.now();
    call?.finish(reply, this.memory);
  }
}
