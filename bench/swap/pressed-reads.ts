import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { zsmalloc } from '#drivers';
import { PAGE_SIZE, SeededRandom } from '#system';
import { Zswap, type Device } from '#zswap';
import { SCRATCH } from '../support/workbench.js';
import { DEVICE_BYTES, type Trace } from './trace.js';

/**
 * Replays the trace into the library, with a pool of `maxBytes` over a swap file. Resolves to the microseconds of random
 * reads of the pages that are then recompressed. None has been idle for long enough, so pressure has done that.
 */
export async function timePressedReads(trace: Trace, maxBytes: number): Promise<number[]> {
  const cache = new Zswap({ driver: zsmalloc, maxBytes, recompression: { idleSeconds: 86_400 } });
  const backing = { type: 'swapfile', path: join(SCRATCH, 'pressed.swap') } as const;
  const device = await cache.createDevice({ name: 'bench', sizeBytes: DEVICE_BYTES, backing });
  for (const { kind, offset, length, data } of trace.requests) {
    if (kind === 'R') await device.read(offset, Buffer.allocUnsafe(length));
    else if (kind === 'T') await device.zero(offset, length);
    else if (await device.write(offset, data)) throw new Error(`The write at byte ${offset} was refused`);
    // Background work gets the turns that it would between a socket's requests.
    await nextTurn();
  }

  const slots = await recompressedSlots(device);
  const [random, page, times] = [new SeededRandom(1), Buffer.alloc(PAGE_SIZE), [] as number[]];
  // Few enough that hardly any page is read so often as to become hot again.
  while (times.length < slots.length / 8) {
    const slot = random.pick(slots);
    const startMs = performance.now();
    const waiting = device.load(slot, page);
    if (waiting) await waiting;
    times.push((performance.now() - startMs) * 1000);
    trace.last.check(slot * PAGE_SIZE, page);
  }
  await cache.close();
  return times;
}

async function recompressedSlots(device: Device): Promise<number[]> {
  const found = [];
  for (let from: number | null = 0; from !== null;) {
    const { slots, next } = await device.blockState(from, 10_000);
    for (const { index, flags } of slots) if (flags.includes('r') && !flags.includes('w')) found.push(index);
    from = next;
  }
  return found;
}
