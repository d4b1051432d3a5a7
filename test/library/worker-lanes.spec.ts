import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { expect, it } from '@jest/globals';
import { WorkerLanes } from '#zswap/codecs/worker-lanes';

/** Threads are numbered in the order of their start. */
async function nextThreadId(): Promise<number> {
  const worker = new Worker('0', { eval: true });
  const { threadId } = worker;
  await once(worker, 'exit');
  return threadId;
}

it('ends idle recompression threads only so many times, and then keeps them', async () => {
  const source = new WorkerLanes(2);
  const firstId = await nextThreadId();
  for (let job = 0; job < 6; job++) {
    expect((await source.lanes(false)[0].encode(1, [{ algo: 'lz4', level: 1 }])).length).toBeGreaterThan(0);
    await source.rest();
  }
  await source.close();
  expect((await nextThreadId()) - firstId - 1).toBe(3);
});
