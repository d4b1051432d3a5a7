import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#system';
import type { BackingOptions } from '../create-store.js';
import { isInPlace } from '../store/backing-store.js';
import { ModelDevice, slotsFrom } from './model-device.js';
import { DEVICE_BYTES, eventually, StoreBench } from './store-bench.js';

/** What every backing store must do. `optionsFor` names the same medium each time it is given the same path. */
export function describeStoreContract(name: string, optionsFor: (path: string) => BackingOptions): void {
  describe(`${name} keeps the backing store's contract`, () => {
    const bench = new StoreBench();
    const options = () => optionsFor(bench.path('new/folder/store'));

    it('returns records in the order asked for, repeats included', async () => {
      const device = await bench.open(options());
      await device.write([9, 3, 4, 5, 700, ...slotsFrom(1000, 512)]);
      await device.verify([700, 3, 9, 3, 5, 4, ...slotsFrom(1000, 512).reverse()]);
      await device.store.probe();
      await eventually(() => expect(device.store.usedBytes).toBeGreaterThanOrEqual(device.liveBytes));
    });

    it('takes the shortest and longest records, and slots past 4 GiB', async () => {
      const device = await bench.open(options());
      await device.write([0, 2 ** 20], isInPlace(device.store) ? PAGE_SIZE : 1);
      await device.write([1, 2 ** 20 + 1, DEVICE_BYTES / PAGE_SIZE - 1], PAGE_SIZE);
      await device.verify();
      expect([...device.held.values()].filter(({ location }) => !(location >= 0 && location < 2 ** 48))).toEqual([]);
    });

    it('answers empty calls', async () => {
      const { store } = await bench.open(options());
      expect(await store.write([])).toEqual([]);
      expect(await store.read([])).toEqual([]);
    });

    it('refuses records of a wrong size or slot', async () => {
      const { store } = await bench.open(options());
      const write = (slot: number, length: number) => store.write([{ slot, data: new Uint8Array(length) }]);
      await expect(write(0, 0)).rejects.toThrow('has 0 bytes');
      await expect(write(0, PAGE_SIZE + 33)).rejects.toThrow('has 4129 bytes');
      await expect(write(DEVICE_BYTES / PAGE_SIZE, PAGE_SIZE)).rejects.toThrow('outside a device');
    });

    it('keeps every record through overlapping writes, reads and releases', async () => {
      const device = await bench.open(options());
      const { random } = device;
      const work = async (firstSlot: number) => {
        for (let step = 0; step < 150; step++) {
          const slots = slotsFrom(firstSlot + random.below(180), random.between(1, 20));
          if (random.chance(0.6)) await device.write(slots);
          else if (random.chance(0.7)) await device.verify(slots);
          else device.release(slots);
        }
      };
      await Promise.all([0, 200, 400, 600, 800, 1000].map(work));
      expect(device.held.size).toBeGreaterThan(500);
      await device.verify();
    });

    it('finishes a read whose records are released meanwhile', async () => {
      const device = await bench.open(options());
      await device.write(slotsFrom(0, 500));
      const reading = device.verify();
      device.release(slotsFrom(0, 500));
      await Promise.all([reading, device.write(slotsFrom(500, 500))]);
      await device.verify();
    });

    it('keeps records over restarts, and writes new ones beside them', async () => {
      const device = await bench.open(options());
      for (let round = 0; round < 3; round++) {
        await device.write(slotsFrom(round * 200, 300));
        device.release(slotsFrom(round * 200, 50));
        await device.restart(bench.create(options()));
        await device.verify();
      }
      expect(device.held.size).toBe(550);
    });

    it('keeps what is released after the seal', async () => {
      const device = await bench.open(options());
      await device.write(slotsFrom(0, 500));
      await device.store.seal();
      for (const held of device.held.values()) device.store.release(held);
      await device.restart(bench.create(options()));
      await device.verify();
    });

    it('moves nothing once it is sealed at once, and has its records afterwards', async () => {
      const device = await bench.open(options());
      await device.write(slotsFrom(0, 1500));
      device.release(slotsFrom(0, 1500).filter((slot) => slot % 4 > 0));
      // A swap file is cleaning by now.
      await Promise.resolve();
      const { moveCount } = device;
      await device.restart(bench.create(options()), 'sealAtOnce');
      expect(device.moveCount).toBe(moveCount);
      await device.verify();
    });

    it('refuses a second user until the first has closed', async () => {
      const first = await bench.open(options());
      await first.write([1, 2, 3]);
      const second = new ModelDevice(bench.create(options()));
      await expect(second.store.open(second)).rejects.toMatchObject({
        code: 'EBUSY',
        message: expect.stringContaining('in use'),
      });
      await first.verify();
      await first.store.close({ discard: true });
      await bench.open(options());
    });

    it('leaves the medium free if it is closed while it opens', async () => {
      const device = new ModelDevice(bench.create(options()));
      const opening = device.store.open(device).catch((error) => error);
      await device.store.close({ discard: false });
      expect(await opening).toMatchObject({ code: 'EBADF' });
      await bench.open(options());
    });

    it('fails calls once closed, but not a release or another close', async () => {
      const device = await bench.open(options());
      await device.write([1]);
      await device.store.close({ discard: false });
      await expect(device.write([2])).rejects.toThrow('not open');
      await expect(device.verify()).rejects.toThrow('not open');
      await expect(device.store.probe()).rejects.toThrow('not open');
      device.release([1]);
      await device.store.close({ discard: false });
    });
  });
}
