import { closeSync, openSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync, writeSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { libc, PAGE_SIZE, SeededRandom } from '#system';
import type { InPlaceStore } from '../store/backing-store.js';
import { diskError, intercept } from '../testing/disk-faults.js';
import { slotsFrom } from '../testing/model-device.js';
import { DEVICE_BYTES, eventually, StoreBench } from '../testing/store-bench.js';

const withNative = libc ? it : it.skip;

const bench = new StoreBench();

async function openImage(sizeBytes = DEVICE_BYTES) {
  const device = await bench.open({ type: 'image', path: bench.path() }, { sizeBytes });
  const store = device.store as InPlaceStore;
  const read = async (slot: number) =>
    Buffer.from((await store.read([{ slot, location: slot, length: PAGE_SIZE }]))[0]);
  return { device, store, read };
}

function existingImage(lengthBytes: number): Buffer {
  const bytes = new SeededRandom(2).fill(Buffer.alloc(lengthBytes));
  writeFileSync(bench.path(), bytes);
  return bytes;
}

describe('an image', () => {
  it('is created private and sparse, and survives a discard', async () => {
    const { store } = await openImage();
    expect([[...store.existingRuns()], store.usedBytes]).toEqual([[], 0]);
    await store.close({ discard: true });
    const { size, mode } = statSync(bench.path());
    expect([size, mode & 0o777]).toEqual([DEVICE_BYTES, 0o600]);
  });

  it('is extended if it is short, with its ragged last page intact', async () => {
    const bytes = existingImage(PAGE_SIZE + 100);
    const { store, read } = await openImage(10 * PAGE_SIZE);
    expect([...store.existingRuns()]).toEqual([{ firstSlot: 0, slotCount: 2 }]);
    expect((await read(1)).equals(Buffer.concat([bytes.subarray(PAGE_SIZE)], PAGE_SIZE))).toBe(true);
    expect(statSync(bench.path()).size).toBe(10 * PAGE_SIZE);
  });

  it('is never touched past the end of the device', async () => {
    const bytes = existingImage(5 * PAGE_SIZE);
    const sizeBytes = 2 * PAGE_SIZE + 512;
    const { store, read } = await openImage(sizeBytes);
    expect([...store.existingRuns()]).toEqual([{ firstSlot: 0, slotCount: 3 }]);
    await store.write([{ slot: 2, data: Buffer.alloc(PAGE_SIZE, 7) }]);
    expect((await read(2)).equals(Buffer.alloc(PAGE_SIZE).fill(7, 0, 512))).toBe(true);
    await store.erase(1, 2);
    await expect(store.erase(2, 2)).rejects.toThrow('outside');
    expect(readFileSync(bench.path()).equals(bytes.fill(0, PAGE_SIZE, sizeBytes))).toBe(true);
  });

  withNative('finds its data among holes, past 4 GiB too', async () => {
    const descriptor = openSync(bench.path(), 'w');
    for (const slot of [3, 4, 2 ** 20 + 9]) writeSync(descriptor, 'x', slot * PAGE_SIZE + 1);
    closeSync(descriptor);
    expect([...(await openImage()).store.existingRuns()]).toEqual([
      { firstSlot: 3, slotCount: 2 },
      { firstSlot: 2 ** 20 + 9, slotCount: 1 },
    ]);
  });

  withNative('gives erased room back, however many erasures overlap', async () => {
    const { device, store } = await openImage();
    await device.write(slotsFrom(0, 500));
    await Promise.all(slotsFrom(0, 499).map((slot) => store.erase(slot, 1)));
    await eventually(() => expect(store.usedBytes).toBeLessThan(10 * PAGE_SIZE));
    await device.verify([499]);
  });

  it('gives blocks to a range that is to stay allocated, holes included', async () => {
    const { device, store } = await openImage();
    await device.write([0, 1, 2, 300]);
    await store.erase(1, 200, { keepAllocated: true });
    for (const slot of slotsFrom(1, 200)) device.enter(slot, slot, new Uint8Array(PAGE_SIZE));
    await device.verify();
    expect(statSync(bench.path()).blocks * 512).toBeGreaterThanOrEqual(202 * PAGE_SIZE);
  });

  it('moves adjacent pages with one call', async () => {
    const { device } = await openImage();
    const writes = intercept('writev', (real, ...values) => real(...values));
    const reads = intercept('read', (real, ...values) => real(...values));
    await device.write([7, 5, 6, 20]);
    await device.verify([20, 6, 7, 5]);
    expect([writes.mock.calls.length, reads.mock.calls.length]).toEqual([2, 2]);
  });

  it('reports being truncated or deleted', async () => {
    const { store, read } = await openImage();
    truncateSync(bench.path(), PAGE_SIZE);
    await expect(read(1)).rejects.toThrow('truncated');
    await expect(store.probe()).rejects.toThrow('truncated');
    rmSync(bench.path());
    await expect(store.sync()).rejects.toThrow('deleted');
  });
});

describe('after a failed sync', () => {
  it('fails syncs, and reads of the pages in doubt, until each is written or erased', async () => {
    const { device, store } = await openImage();
    await device.write([1]);
    await store.sync();
    await device.write([2, 3]);
    const failing = intercept('datasync', () => Promise.reject(diskError('EIO')));
    await expect(store.sync()).rejects.toThrow('EIO');
    failing.mockRestore();

    await expect(store.sync()).rejects.toThrow('may have lost 2 pages');
    await expect(store.probe()).rejects.toThrow('may have lost');
    await expect(device.verify([2])).rejects.toThrow('may have lost page 2');
    await device.write([2]);
    await device.verify([1, 2]);
    await expect(store.seal()).rejects.toThrow('may have lost 1 pages');
    await store.erase(3, 1);
    await store.sync();
  });

  it('doubts a write that was under way', async () => {
    const { device, store } = await openImage();
    const failing = intercept('datasync', () => Promise.reject(diskError('EIO')));
    intercept('writev', (real, ...values) => real(...values).finally(() => store.sync().catch(() => undefined)));
    await device.write([1]);
    failing.mockRestore();
    await expect(store.sync()).rejects.toThrow('may have lost 1 pages');
  });

  it('fails a sync that waited behind it', async () => {
    const { device, store } = await openImage();
    await device.write([1]);
    let second: Promise<unknown> | undefined;
    intercept('datasync', (real) => {
      if (second) return real();
      second = store.sync().catch(({ message }) => message);
      return Promise.reject(diskError('EIO'));
    });
    await expect(store.sync()).rejects.toThrow('EIO');
    expect(await second).toContain('may have lost');
  });
});
