// The entry point of a recompression thread. Pages and results travel in memory that it shares with the main thread.
import { constants, setPriority } from 'node:os';
import { parentPort, workerData, type MessagePort } from 'node:worker_threads';
import { messageOf, PAGE_SIZE } from '#system';
import { GroupEncoder } from './group-encoder.js';
import { LANE_BYTES } from './lane.js';
import { squeezeEach } from './squeezed-page.js';
import { train } from './training.js';
import type { JobReply, JobRequest, ThreadSetup } from './worker-lanes.js';

const port = parentPort as MessagePort;
const { memory, isPolite } = workerData as ThreadSetup;
const encoder = new GroupEncoder();

// Only on Linux does this lower the one thread, and not the whole process.
if (isPolite && process.platform === 'linux') {
  try {
    setPriority(constants.priority.PRIORITY_LOW);
  } catch {
    // A sandbox may forbid it; the work is then just less polite.
  }
}

function resultOf(job: JobRequest): object {
  if (job.kind === 'train') return train(job);
  const pages = new Uint8Array(memory[job.lane], 0, job.pageCount * PAGE_SIZE);
  const output = new Uint8Array(memory[job.lane], LANE_BYTES);
  if (job.kind === 'encode') return encoder.encode(pages, job.codecs, job.dictionary, output);
  return { lengths: squeezeEach(pages, job.codecs[0], job.dictionary, output) };
}

function run(job: JobRequest): JobReply {
  const startMs = performance.now();
  try {
    return { lane: job.lane, result: { ...resultOf(job), cpuMs: performance.now() - startMs } };
  } catch (error) {
    return { lane: job.lane, failure: messageOf(error) };
  }
}

port.on('message', (request: JobRequest | 'stop') =>
  request === 'stop' ? port.close() : port.postMessage(run(request)),
);
