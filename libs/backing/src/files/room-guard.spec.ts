import { execFileSync } from 'node:child_process';
import { statfsSync, statSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { libc, PAGE_SIZE } from '#system';
import type { InPlaceStore } from '../store/backing-store.js';
import { slotsFrom, type ModelDevice } from '../testing/model-device.js';
import { pretendSmallDisk } from '../testing/small-disk.js';
import { eventually, StoreBench } from '../testing/store-bench.js';

const MIB = 2 ** 20;
const REFUSAL = { code: 'ENOSPC', message: expect.stringContaining('kept for saving pages') };

describe('room that is kept for saving pages', () => {
  const bench = new StoreBench();
  let reserved = 0;
  const open = (type: 'image' | 'swapfile', name = 'store') =>
    bench.open({ type, path: bench.path(name) }, { sizeBytes: 16 * MIB, reservedBytes: () => reserved });

  async function fill(device: ModelDevice) {
    for (let slot = 0; slot < 4096; slot += 16) await device.write(slotsFrom(slot, 16));
  }

  it('is measured on the file system that holds the file', async () => {
    const asked = new Set<number>();
    const { bavail, bsize } = statfsSync(bench.folder);
    const reservedBytes = (fileSystem: number) => (asked.add(fileSystem), reserved);
    const device = await bench.open({ type: 'swapfile', path: bench.path() }, { reservedBytes });
    reserved = (bavail * bsize) / 2;
    await device.write([0], PAGE_SIZE);
    reserved = bavail * bsize * 2;
    await expect(device.write([1])).rejects.toMatchObject(REFUSAL);
    expect([...asked]).toEqual([statSync(bench.path()).dev]);
  });

  it('is left free by several files that grow at once, and they take the rest', async () => {
    reserved = 4 * MIB;
    const freeBytes = pretendSmallDisk(bench.folder, 12 * MIB);
    const devices = await Promise.all(slotsFrom(0, 6).map((n) => open(n % 2 ? 'image' : 'swapfile', `store${n}`)));
    expect(await Promise.allSettled(devices.map(fill))).toMatchObject(Array(6).fill({ reason: REFUSAL }));
    // The file system adds a few blocks of its own to each file.
    expect(freeBytes()).toBeGreaterThan(reserved - 8 * PAGE_SIZE);
    expect(freeBytes()).toBeLessThan(reserved + MIB);
    for (const device of devices) await device.verify();
  });

  it('lets an image rewrite its blocks, but not fill holes', async () => {
    reserved = 0;
    const device = await open('image');
    const store = device.store as InPlaceStore;
    await device.write(slotsFrom(0, 10));
    await store.erase(20, 10, { keepAllocated: true });
    reserved = Infinity;
    await device.write([...slotsFrom(0, 10), ...(libc ? slotsFrom(20, 10) : [])]);
    await expect(device.write([9, 10])).rejects.toMatchObject(REFUSAL);
    await expect(store.erase(40, 1, { keepAllocated: true })).rejects.toMatchObject(REFUSAL);
    await device.verify();
    await store.erase(0, 100);
    await expect(device.write([0])).rejects.toMatchObject(REFUSAL);
  });

  it('lets a preallocated image be written', async () => {
    reserved = Infinity;
    execFileSync('fallocate', ['-l', String(16 * MIB), bench.path()]);
    const device = await open('image');
    await device.write([7, 4000]);
    await device.verify();
  });

  it('lets a swap file reuse its room, and shrink', async () => {
    reserved = 0;
    const device = await open('swapfile');
    await device.write(slotsFrom(0, 2000));
    const { size } = statSync(bench.path());
    reserved = Infinity;
    device.release(slotsFrom(0, 2000).filter((slot) => slot % 5 === 0));
    for (let slot = 1; slot < 1000; slot += 5) await device.write([slot]);
    expect(statSync(bench.path()).size).toBeLessThan(size + PAGE_SIZE);
    device.release(slotsFrom(0, 2000).filter((slot) => slot % 5 > 1));
    await eventually(() => expect(statSync(bench.path()).size).toBeLessThan(size / 2));
    await device.verify();
  });
});
