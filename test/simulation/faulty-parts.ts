import { PAGE_SIZE } from '#system';
import type { AnyDriver, ZpoolDriver } from '#zpool';
import { GroupEncoder } from '../../libs/zswap/src/codecs/group-encoder.js';
import { LANE_BYTES, type Lane, type LaneSource } from '../../libs/zswap/src/codecs/lane.js';
import { squeezeEach } from '../../libs/zswap/src/codecs/squeezed-page.js';
import { injected, type World } from './world.js';

const encoder = new GroupEncoder();

/** Recompression on this thread, with the delays of another. */
export function simulatedLanes(world: World): LaneSource {
  const onThread = async <T>(cpuMs: number, work: () => T) => {
    await world.delay();
    if (world.strikes('lane', 'fault: thread dies')) throw injected('ESRCH');
    return { ...work(), cpuMs };
  };
  const lanes = Array.from({ length: 5 }, (): Lane => {
    const [input, output] = [new Uint8Array(LANE_BYTES), new Uint8Array(LANE_BYTES)];
    const pages = (count: number) => input.subarray(0, count * PAGE_SIZE);
    return {
      input,
      output,
      encode: (count, codecs, dictionary) =>
        onThread(count / 10, () => encoder.encode(pages(count), codecs, dictionary, output)),
      squeeze: (count, codec, dictionary) =>
        onThread(count / 50, () => ({ lengths: squeezeEach(pages(count), codec, dictionary, output) })),
    };
  });
  return {
    lanes: (isUrgent) => lanes.slice(0, isUrgent ? 3 : 1),
    reliefLanes: () => lanes.slice(3),
    // zstd takes any bytes for a dictionary, and real training would be slow.
    train: ({ samples }) => onThread(1, () => ({ bytes: samples.slice(0, 6000), gainBytes: PAGE_SIZE * 100 })),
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
