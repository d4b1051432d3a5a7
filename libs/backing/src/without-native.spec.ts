import { statSync, truncateSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import type { InPlaceStore } from './store/backing-store.js';

// Before the imports, which read it as they load.
process.env.ZSWAPD_NATIVE = 'off';
const { libc, PAGE_SIZE } = await import('#system');
const { slotsFrom } = await import('./testing/model-device.js');
const { eventually, StoreBench } = await import('./testing/store-bench.js');

describe('without native code', () => {
  const bench = new StoreBench();
  const openImage = () => bench.open({ type: 'image', path: bench.path() }, { sizeBytes: 4096 * PAGE_SIZE });

  it('a file is still locked', async () => {
    expect(libc).toBeUndefined();
    await openImage();
    await expect(openImage()).rejects.toThrow('in use');
  });

  it.each([
    ['x', [{ firstSlot: 0, slotCount: 100 }]],
    ['', []],
  ])('an image that starts with "%s" counts as data only if it has blocks', async (text, runs) => {
    writeFileSync(bench.path(), text);
    truncateSync(bench.path(), 100 * PAGE_SIZE);
    expect([...((await openImage()).store as InPlaceStore).existingRuns()]).toEqual(runs);
  });

  it('an erasure writes zeros, but not into holes', async () => {
    const device = await openImage();
    await device.write([0, 1, 2]);
    await (device.store as InPlaceStore).erase(1, 4095);
    for (const slot of [1, 2]) device.enter(slot, slot, new Uint8Array(PAGE_SIZE));
    await device.verify();
    expect(statSync(bench.path()).blocks * 512).toBeLessThanOrEqual(3 * PAGE_SIZE);
  });

  it('reserved room is kept from holes, but not from rewrites or erasures', async () => {
    let reserved = 0;
    const device = await bench.open({ type: 'image', path: bench.path() }, { reservedBytes: () => reserved });
    await device.write([0, 1, 2]);
    reserved = Infinity;
    await device.write([0, 1]);
    await expect(device.write([2, 3])).rejects.toThrow('kept for saving pages');
    await (device.store as InPlaceStore).erase(2, 100);
    device.enter(2, 2, new Uint8Array(PAGE_SIZE));
    await device.verify();
  });

  it('an erasure that keeps its range allocated fills the holes', async () => {
    const device = await openImage();
    await device.write([0, 1, 2, 300]);
    await (device.store as InPlaceStore).erase(1, 200, { keepAllocated: true });
    for (const slot of slotsFrom(1, 200)) device.enter(slot, slot, new Uint8Array(PAGE_SIZE));
    await device.verify();
    expect(statSync(bench.path()).blocks * 512).toBeGreaterThanOrEqual(202 * PAGE_SIZE);
  });

  it('a swap file shrinks by truncation alone', async () => {
    const device = await bench.open({ type: 'swapfile', path: bench.path() });
    await device.write(slotsFrom(0, 4000));
    device.release(slotsFrom(0, 3000));
    await eventually(() => expect(statSync(bench.path()).size).toBeLessThan(1.5 * device.liveBytes + 2 ** 19));
    await device.verify();
  });
});
