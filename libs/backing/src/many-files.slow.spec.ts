import { statSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { libc, PAGE_SIZE } from '#system';
import type { InPlaceStore } from './store/backing-store.js';
import { slotsFrom } from './testing/model-device.js';
import { eventually, StoreBench } from './testing/store-bench.js';

(libc ? describe : describe.skip)('hundreds of files at once', () => {
  const bench = new StoreBench();
  const openMany = (type: 'image' | 'swapfile') =>
    Promise.all(slotsFrom(0, 300).map((n) => bench.open({ type, path: bench.path(`${n}`), maxSize: 2 ** 19 })));
  const usedPages = (n: number) => (statSync(bench.path(`${n}`)).blocks * 512) / PAGE_SIZE;

  it('all take a trim', async () => {
    const images = await openMany('image');
    await Promise.all(images.map((image) => image.write([0])));
    await Promise.all(images.map(({ store }) => (store as InPlaceStore).erase(0, 1)));
    expect(images.filter((_, n) => usedPages(n) > 0)).toEqual([]);
  });

  it('all punch their free segments when the event loop has stalled', async () => {
    const devices = await openMany('swapfile');
    await Promise.all(devices.map((device) => device.write(slotsFrom(0, 8), PAGE_SIZE)));
    for (const device of devices) device.release(slotsFrom(0, 4));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 600);
    await eventually(() => expect(devices.filter((_, n) => usedPages(n) > 5).length).toBe(0));
    for (const device of devices) await device.verify();
    expect(bench.warnings).toEqual([]);
  });
});
