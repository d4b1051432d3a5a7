import { readFileSync, writeFileSync } from 'node:fs';
import { PAGE_SIZE, type Device, type DeviceOptions, type Zswap, type ZswapOptions } from '#zswap';
import { addDevice, type Bench } from './bench.js';

export const KEY = { key: Buffer.alloc(32, 'right') };
export const OTHER_KEY = { key: Buffer.alloc(32, 'wrong') };

/** A cache with shared memory and the key, unless the options say otherwise. */
export function keyedCache(bench: Bench, options: Partial<ZswapOptions> = {}): Zswap {
  return bench.cache({ instanceId: 'test', sharedMemory: bench.tmpfs, encryption: KEY, ...options });
}

/** A device with NAME.saved and NAME.swap in the scratch folder. */
export function swapDevice(bench: Bench, cache: Zswap, options: Partial<DeviceOptions> = {}): Promise<Device> {
  const { name = 'a' } = options;
  const files = { stateFile: bench.path(`${name}.saved`), backing: bench.swapfile(`${name}.swap`) };
  return addDevice(cache, { name, sizeBytes: 4096 * PAGE_SIZE, ...files, ...options });
}

/** The bytes of a backed page in its swap file, to read and to replace. */
export function recordOf(bench: Bench, { name, parts }: Device, slot: number) {
  const path = bench.path(`${name}.swap`);
  const { location, length } = parts.link.placementOf(parts.slots.index.get(slot));
  return {
    location,
    bytes: readFileSync(path).subarray(location, location + length),
    replace(bytes: Uint8Array) {
      const file = readFileSync(path);
      file.set(bytes, location);
      writeFileSync(path, file, { flag: 'r+' });
    },
  };
}
