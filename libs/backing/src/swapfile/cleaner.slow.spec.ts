import { statSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from '@jest/globals';
import { libc, SeededRandom } from '#system';
import { diskError, intercept } from '../testing/disk-faults.js';
import { slotsFrom, type ModelDevice } from '../testing/model-device.js';
import { eventually, StoreBench } from '../testing/store-bench.js';

const MIB = 2 ** 20;
const SEGMENT_BYTES = 256 * 1024;

describe.each(['best-fit', 'sequential'] as const)('the size of a swap file with %s', (allocator) => {
  const bench = new StoreBench();
  const options = (maxSize?: number) => ({ type: 'swapfile', path: bench.path(), allocator, maxSize }) as const;
  const blockBytes = () => statSync(bench.path()).blocks * 512;
  const fileBytes = () => Math.max(statSync(bench.path()).size, blockBytes());
  const bound = ({ liveBytes }: ModelDevice) => 1.5 * liveBytes + 2 * SEGMENT_BYTES;
  const someSlots = ({ random }: ModelDevice, count: number, below: number) =>
    slotsFrom(0, count).map(() => random.below(below));

  it('is that of its records when fresh, even from single writes', async () => {
    const device = await bench.open(options());
    for (let slot = 0; slot < 1000; slot++) await device.write([slot]);
    expect(fileBytes()).toBeLessThan(1.02 * device.liveBytes);
    expect(device.store.usedBytes).toBe(statSync(bench.path()).size);
    expect(device.store.metadataBytes).toBeLessThan(20 * 1000);
  });

  it('stays within 1.5 times its data under random overwriting', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 4000));
    let worst = 0;
    const overwrite = async () => {
      for (let step = 0; step < 200; step++) {
        await device.write(someSlots(device, 32, 4000));
        worst = Math.max(worst, fileBytes() / bound(device));
      }
    };
    await Promise.all([overwrite(), overwrite(), overwrite()]);
    expect(worst).toBeLessThan(1);
    expect(device.moveCount).toBeGreaterThan(4000);
    await device.verify();
  });

  it('shrinks by itself after releases, also of adopted records', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 8000));
    await device.restart(bench.create(options()));
    device.release(slotsFrom(0, 8000).filter((slot) => slot % 5 > 0));
    await eventually(() => expect(fileBytes()).toBeLessThan(bound(device)));
    await device.verify();
    device.release(slotsFrom(0, 8000));
    await eventually(() => expect([statSync(bench.path()).size, device.store.usedBytes]).toEqual([4096, 4096]));
  });

  it('shrinks while writes never let up', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 8000));
    device.release(slotsFrom(1000, 7000).filter((slot) => slot % 20 > 0));
    const overwrite = async () => {
      for (let step = 0; step < 40; step++) await device.write(someSlots(device, 32, 1000));
      return fileBytes();
    };
    expect(await Promise.all([overwrite(), overwrite()]).then(([first]) => first)).toBeLessThan(bound(device));
    await device.verify();
  });

  it('cleans segments of tiny records', async () => {
    const device = await bench.open(options(MIB));
    await device.write(slotsFrom(0, 30_000), 20);
    device.release(slotsFrom(0, 30_000).filter((slot) => slot % 10 > 0));
    await eventually(() => expect(fileBytes()).toBeLessThan(MIB / 6));
    await device.verify();
  });

  (libc ? it : it.skip)('gives free segments in its middle back to the file system', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 2048), 4096);
    device.release(slotsFrom(256, 256));
    await eventually(() => expect(blockBytes()).toBeLessThan(7.1 * MIB));
    expect([device.store.usedBytes, device.moveCount]).toEqual([4096 + 7 * MIB, 0]);
    await device.verify();
  });

  it.each([64 * 1024, MIB])('fills a maxSize of %d, refuses more, and recovers', async (maxSize) => {
    const device = await bench.open(options(maxSize));
    const fill = async () => {
      for (let slot = 0; ; slot++) await device.write([slot], 1000);
    };
    await expect(fill()).rejects.toMatchObject({ code: 'ENOSPC', message: expect.stringContaining('maxSize') });
    expect(device.liveBytes).toBeGreaterThan(0.97 * maxSize - 2 * Math.max(16 * 1024, maxSize / 32));

    const { size } = device.held;
    for (let step = 0; step < 200; step++) {
      const slot = device.random.below(size);
      device.release([slot]);
      const outcomes = await Promise.allSettled([device.write(slotsFrom(size, 40), 1000), device.write([slot], 1000)]);
      if (outcomes.map(({ status }) => status).join() !== 'rejected,fulfilled') throw new Error(`Step ${step}`);
    }
    expect(statSync(bench.path()).size).toBeLessThanOrEqual(maxSize);
    await device.verify();
  });

  it('reuses scattered room, and shrinks, on a disk that is full', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 2000));
    const diskBytes = statSync(bench.path()).size;
    intercept('writev', (real, parts: Uint8Array[], position: number) => {
      const end = parts.reduce((sum, { length }) => sum + length, position);
      return end > diskBytes ? Promise.reject(diskError('ENOSPC')) : real(parts, position);
    });
    await expect(device.write([0])).rejects.toMatchObject({ code: 'ENOSPC' });

    device.release(someSlots(device, 400, 2000));
    const kept = [...device.held.keys()];
    for (let step = 0; step < 300; step++) await device.write(slotsFrom(0, 4).map(() => device.random.pick(kept)));
    await device.verify();
    device.release(someSlots(device, 2500, 2000));
    await eventually(() => expect(fileBytes()).toBeLessThan(bound(device)));
    await device.verify();
    expect(bench.warnings.filter((warning) => !warning.includes('ENOSPC'))).toEqual([]);
  });

  it('comes down to a maxSize that was lowered over a restart', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 1024), 4096);
    await device.restart(bench.create(options(3 * MIB)));
    await expect(device.write([0])).rejects.toMatchObject({ code: 'ENOSPC' });
    device.release(slotsFrom(0, 1024).filter((slot) => slot % 2 > 0));
    await device.write([0]);
    await eventually(() => expect(statSync(bench.path()).size).toBeLessThanOrEqual(3 * MIB));
    await device.verify();
  });

  it('loses nothing and leaks nothing on a disk that delays, tears and fails writes', async () => {
    const maxSize = 300 * 1024;
    const device = await bench.open(options(maxSize));
    const faults = new SeededRandom(5);
    intercept('read', (real, ...values) =>
      (faults.chance(0.3) ? nextTurn() : Promise.resolve()).then(() => real(...values)),
    );
    intercept('writev', async (real, parts: Uint8Array[], position: number) => {
      if (faults.chance(0.1)) throw diskError('ENOSPC');
      if (faults.chance(0.97)) return real(parts, position);
      await real([parts[0].map((byte) => ~byte)], position);
      throw diskError('EIO');
    });
    const codes = new Set<string>();
    let longest = 0;
    const work = async () => {
      for (let step = 0; step < 500; step++) {
        const slots = someSlots(device, device.random.between(1, 8), 170);
        if (device.random.chance(0.2)) device.release(slots);
        else if (device.random.chance(0.3)) await device.verify(slots);
        else await device.write(slots).catch(({ code }) => codes.add(code));
        longest = Math.max(longest, statSync(bench.path()).size);
      }
    };
    await Promise.all([work(), work(), work(), work()]);
    await device.verify();
    expect([...codes].sort()).toEqual(['EIO', 'ENOSPC']);
    expect(device.moveCount).toBeGreaterThan(100);
    expect(longest).toBeLessThanOrEqual(maxSize);
    device.release(slotsFrom(0, 170));
    await eventually(() => expect(statSync(bench.path()).size).toBe(4096));
  });
});
