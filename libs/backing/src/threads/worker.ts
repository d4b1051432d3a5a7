// The entry point of a file thread. It imports as little as it can, since each thread loads its own copy.
import { readSync } from 'node:fs';
import { parentPort, receiveMessageOnPort, workerData, type MessagePort } from 'node:worker_threads';
import { codeOf, messageOf } from '#system/errors';
import { blockingCalls } from './blocking-calls.js';
import { DONE, State, type Reply, type Request, type SharedMemory } from './protocol.js';

const port = parentPort as MessagePort;
const { state, reads, buffer } = workerData as SharedMemory;
const calls = blockingCalls(buffer);

function runReads(): typeof DONE {
  for (let read = 1, offset = 0; read <= reads[1]; read++) {
    const length = reads[2 * read];
    reads[2 * read] = readSync(reads[0], buffer, offset, length, reads[2 * read + 1]);
    offset += length;
  }
  return DONE;
}

function runMessage(): Reply {
  const [name, ...values] = receiveMessageOnPort(port)?.message as Request;
  return { value: (calls[name] as (...values: unknown[]) => unknown)(...values) };
}

function run(): Reply | typeof DONE {
  try {
    return Atomics.load(state, 0) === State.reads ? runReads() : runMessage();
  } catch (error) {
    return { failure: messageOf(error), code: codeOf(error) };
  }
}

Atomics.store(state, 0, State.idle);
Atomics.notify(state, 0);
port.postMessage(DONE);
for (;;) {
  // A wake-up can be late, and meant for a call that has been done already.
  while (Atomics.load(state, 0) === State.idle) Atomics.wait(state, 0, State.idle);
  const reply = run();
  Atomics.store(state, 0, State.idle);
  Atomics.notify(state, 0);
  port.postMessage(reply);
}
