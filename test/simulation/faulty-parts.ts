import { PAGE_SIZE } from '#system';
import type { AnyDriver, ZpoolDriver } from '#zpool';
import { GroupEncoder, JOB_BYTES } from '../../libs/zswap/src/codecs/group-encoder.js';
import type { Lane, LaneSource } from '../../libs/zswap/src/codecs/worker-lanes.js';
import { injected, type World } from './world.js';

const encoder = new GroupEncoder();

/** Recompression on this thread, with the delays of another. */
export function simulatedLanes(world: World): LaneSource {
  const lanes = Array.from({ length: 3 }, (): Lane => {
    const [input, output] = [new Uint8Array(JOB_BYTES), new Uint8Array(JOB_BYTES)];
    const encode: Lane['encode'] = async (pageCount, codecs) => {
      await world.delay();
      if (world.strikes('lane', 'fault: thread dies')) throw injected('ESRCH');
      return { ...encoder.encode(input.subarray(0, pageCount * PAGE_SIZE), codecs, output), cpuMs: pageCount / 10 };
    };
    return { input, output, encode };
  });
  return {
    lanes: (isUrgent) => (isUrgent ? lanes : lanes.slice(0, 1)),
    rest: async () => undefined,
    close: async () => undefined,
  };
}

interface Box {
  readonly bytes: Buffer;
}

const MAX_OBJECT_BYTES = 1500;

/** A plugin with its own memory, object handles and small objects, which throws and answers rubbish at times. */
export function faultyDriver(world: World): AnyDriver {
  const slips = () => {
    if (world.strikes('driver', 'fault: plugin throws')) throw injected('EFAULT');
    return world.strikes('driver', 'fault: plugin answers rubbish');
  };
  const driver: ZpoolDriver<{ live: Set<Box>; sizeBytes: number }, Box> = {
    type: 'faulty',
    create: () => ({ live: new Set(), sizeBytes: 0 }),
    destroy: (pool) => pool.live.clear(),
    malloc(pool, size) {
      if (size > MAX_OBJECT_BYTES) return 'ENOSPC';
      if (slips()) return world.random.pick(['ENOMEM', null, NaN, 'what']) as 'ENOMEM';
      const box = { bytes: Buffer.allocUnsafe(size) };
      pool.live.add(box);
      pool.sizeBytes += size;
      return box;
    },
    free(pool, box) {
      world.check(pool.live.delete(box), 'An object was freed that is not live');
      pool.sizeBytes -= box.bytes.length;
      slips();
    },
    readBegin(pool, box) {
      world.check(pool.live.has(box), 'An object was read that is not live');
      if (!slips()) return box.bytes;
      return world.random.pick([undefined, box.bytes.subarray(1), Buffer.alloc(box.bytes.length, 0x11)]) as Buffer;
    },
    readEnd: () => undefined,
    write: (_, box, data) => (slips(), box.bytes.set(data)),
    totalPages: (pool) => Math.ceil(pool.sizeBytes / PAGE_SIZE),
  };
  return driver as AnyDriver;
}
