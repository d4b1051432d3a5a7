import { performance } from 'node:perf_hooks';
import type { BlockingCalls } from './blocking-calls.js';
import type { Call } from './file-thread.js';
import { BUFFER_BYTES, type SharedMemory } from './protocol.js';
import { ReadBatch } from './read-batch.js';
import { threadPool, type CallQueue, type QueuedCall } from './thread-pool.js';

/** Makes one file's blocking calls on the file threads. Calls that overlap run in any order. */
export class FileCalls implements CallQueue {
  readonly waiting: QueuedCall[] = [];
  /** The open file that transfers and syncs use, or -1. */
  descriptor = -1;

  /** The calls that have not returned, oldest first. */
  private readonly unfinished = new Set<{ readonly madeAtMs: number }>();
  /** The batch that still waits for a thread, if there is one. */
  private openBatch: ReadBatch | undefined;
  private isAbandoned = false;

  constructor(public fileSystem: unknown) {
    threadPool.open(this);
  }

  get longestWaitMs(): number {
    const [oldest] = this.unfinished;
    return oldest ? performance.now() - oldest.madeAtMs : 0;
  }

  call<Name extends keyof BlockingCalls>(
    name: Name,
    ...values: Parameters<BlockingCalls[Name]>
  ): Promise<ReturnType<BlockingCalls[Name]>> {
    return this.submit(() => [name, ...values]);
  }

  /** Returns the count of bytes, which may be fewer than `length`. */
  read(target: Uint8Array, offset: number, length: number, position: number): Promise<number> {
    return new Promise((resolve, reject) => {
      const read = {
        target: target.subarray(offset, offset + Math.min(length, BUFFER_BYTES)),
        position,
        resolve,
        reject,
      };
      if (this.openBatch?.join(read)) return;
      this.openBatch = new ReadBatch(read);
      this.submitReads(this.openBatch);
    });
  }

  /** Returns the count of bytes, which may be fewer than the parts have. */
  writev(parts: readonly Uint8Array[], position: number): Promise<number> {
    const length = Math.min(totalLength(parts), BUFFER_BYTES);
    return this.submit(({ buffer }) => {
      for (let index = 0, offset = 0; offset < length; offset += parts[index++].length) {
        const part = parts[index];
        buffer.set(offset + part.length > length ? part.subarray(0, length - offset) : part, offset);
      }
      return ['write', this.descriptor, length, position];
    });
  }

  datasync(): Promise<void> {
    return this.call('datasync', this.descriptor);
  }

  /** Nobody waits for the calls any more, so they stop keeping the process alive. They still run. */
  abandon(): void {
    this.isAbandoned = true;
    this.noteChange();
  }

  /** To be called once the last call has returned. */
  end(): void {
    threadPool.close(this);
  }

  private submitReads(batch: ReadBatch): void {
    const close = (): void => {
      if (this.openBatch === batch) this.openBatch = undefined;
    };
    const prepare = (memory: SharedMemory): undefined => {
      close();
      batch.prepare(this.descriptor, memory);
    };
    this.submit(prepare, (memory) => batch.finish(memory)).catch((error: unknown) => {
      close();
      // One bad block must not fail the reads that came along with it.
      if (batch.reads.length === 1) batch.reads[0].reject(error);
      else for (const read of batch.reads) this.submitReads(new ReadBatch(read));
    });
  }

  private submit<T>(prepare: Call['prepare'], onSuccess?: (memory: SharedMemory) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      const call: QueuedCall & { readonly madeAtMs: number } = {
        queue: this,
        prepare,
        madeAtMs: performance.now(),
        finish: (reply, memory) => {
          this.unfinished.delete(call);
          this.noteChange();
          if ('failure' in reply) return reject(Object.assign(new Error(reply.failure), { code: reply.code }));
          if (memory) onSuccess?.(memory);
          resolve(reply.value as T);
        },
      };
      this.unfinished.add(call);
      this.noteChange();
      threadPool.submit(call);
    });
  }

  private noteChange(): void {
    threadPool.keepProcessAlive(this, this.unfinished.size > 0 && !this.isAbandoned);
  }
}

/** Runs a task once a file thread is up. On a slow host its start takes seconds, which would pass for a disk that hangs. */
export async function withFileThread(task: () => Promise<void>): Promise<void> {
  const calls = new FileCalls('/');
  // If no thread can start, the task's own calls say so.
  await calls.call('statPath', '/').catch(() => undefined);
  await task().finally(() => calls.end());
}

export function totalLength(parts: readonly { readonly length: number }[]): number {
  return parts.reduce((sum, { length }) => sum + length, 0);
}
