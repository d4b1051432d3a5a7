// The entry point of a recompression thread. Pages and results travel in memory that it shares with the main thread.
import { constants, setPriority } from 'node:os';
import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { messageOf, PAGE_SIZE } from '#system';
import { GroupEncoder, JOB_BYTES } from './group-encoder.js';
import type { JobReply, JobRequest } from './worker-lanes.js';

const port = parentPort as MessagePort;
const memory = workerData as SharedArrayBuffer[];
const encoder = new GroupEncoder();

// Only on Linux does this lower the one thread, and not the whole process.
if (process.platform === 'linux') {
  try {
    setPriority(constants.priority.PRIORITY_LOW);
  } catch {
    // A sandbox may forbid it; the work is then just less polite.
  }
}

function run({ lane, pageCount, codecs }: JobRequest): JobReply {
  const startMs = performance.now();
  try {
    const pages = new Uint8Array(memory[lane], 0, pageCount * PAGE_SIZE);
    const encoded = encoder.encode(pages, codecs, new Uint8Array(memory[lane], JOB_BYTES));
    return { lane, encoded: { ...encoded, cpuMs: performance.now() - startMs } };
  } catch (error) {
    return { lane, failure: messageOf(error) };
  }
}

port.on('message', (request: JobRequest | 'stop') =>
  request === 'stop' ? port.close() : port.postMessage(run(request)),
);
