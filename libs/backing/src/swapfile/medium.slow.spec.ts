import { copyFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { ModelDevice, slotsFrom } from '../testing/model-device.js';
import { eventually, StoreBench } from '../testing/store-bench.js';
import { formatSwapfile } from './medium.js';
import type { SwapfileOptions } from './swapfile-store.js';

const LENGTH_BYTES = 2 ** 21 + 1000;

const bench = new StoreBench();
const options = (more?: Partial<SwapfileOptions>): SwapfileOptions => ({
  type: 'swapfile',
  path: bench.path(),
  ...more,
});
const contents = () => readFileSync(bench.path());

function makeAhead(text = '', offset = 0) {
  const bytes = Buffer.alloc(LENGTH_BYTES);
  bytes.write(text, offset, 'latin1');
  writeFileSync(bench.path(), bytes);
  return bytes;
}

async function fill(device: ModelDevice) {
  for (let first = 0; first < 1000; first += 8) await device.write(slotsFrom(first, 8), 4096);
}

describe('a blank file that was made ahead', () => {
  it.each(['best-fit', 'sequential'] as const)('keeps its length and blocks under %s', async (allocator) => {
    makeAhead();
    const { blocks } = statSync(bench.path());
    const device = await bench.open(options({ allocator }));
    for (let round = 0; round < 120; round++) {
      await device.write(slotsFrom(device.random.below(600), 40));
      device.release(slotsFrom(device.random.below(600), 10));
      if (round % 20 === 19)
        await device.restart(bench.create(options({ allocator })), round % 40 === 19 ? 'seal' : 'sealAtOnce');
    }
    await device.verify();
    await device.store.probe();
    device.release([...device.held.keys()]);
    await eventually(() => expect(device.store.usedBytes).toBe(4096));
    expect(statSync(bench.path()).blocks).toBeGreaterThanOrEqual(blocks);
    expect([contents().length, statSync(bench.path()).mode & 0o777, bench.warnings]).toEqual([LENGTH_BYTES, 0o600, []]);
  });

  it.each([
    [undefined, `its length is ${LENGTH_BYTES}`, 0],
    [2 ** 20, 'its maxSize is 1048576', 0],
    [2 ** 30, `its length is ${LENGTH_BYTES}`, 1],
  ])('with a maxSize of %s is full when %s', async (maxSize, message, warningCount) => {
    makeAhead();
    const device = await bench.open(options({ maxSize }));
    await expect(fill(device)).rejects.toMatchObject({ code: 'ENOSPC', message: expect.stringContaining(message) });
    expect(device.liveBytes / Math.min(maxSize ?? Infinity, LENGTH_BYTES)).toBeGreaterThan(0.85);
    await device.verify();
    expect([contents().length, bench.warnings.length]).toEqual([LENGTH_BYTES, warningCount]);
  });

  it('takes more after it is lengthened over a restart', async () => {
    makeAhead();
    const device = await bench.open(options());
    await expect(fill(device)).rejects.toThrow('full');
    truncateSync(bench.path(), 3 * LENGTH_BYTES);
    await device.restart(bench.create(options()));
    await device.verify();
    await fill(device);
    await device.verify();
  });

  it('outlasts its device, and serves the next one', async () => {
    makeAhead();
    const old = await bench.open(options());
    await old.write(slotsFrom(0, 50));
    const memento = await old.store.seal();
    await old.store.close({ discard: true });
    await expect(bench.create(options()).open(old, memento)).rejects.toThrow('not the one');
    const next = await bench.open(options());
    await next.write([1]);
    await next.verify();
    expect(contents().length).toBe(LENGTH_BYTES);
  });

  it('is refused once another program has taken it over and left our header', async () => {
    makeAhead();
    await (await bench.open(options())).store.close({ discard: false });
    const bytes = contents();
    bytes.write('SWAPSPACE2', 4086);
    writeFileSync(bench.path(), bytes);
    await expect(bench.open(options())).rejects.toThrow("the kernel's swap signature");
    expect(contents().equals(bytes)).toBe(true);
  });

  it('is refused if it is too short for the cleaner', async () => {
    writeFileSync(bench.path(), Buffer.alloc(8192));
    await expect(bench.open(options())).rejects.toThrow('has 8192 bytes; one that is made ahead needs at least 65536');
  });

  it('opens in format version 2', async () => {
    copyFileSync(new URL('../../../../test/fixtures/v2/fixed.swap', import.meta.url), bench.path());
    const device = new ModelDevice(bench.create(options()));
    await device.store.open(device, { type: 'swapfile', id: '000102030405060708090a0b0c0d0e0f', lengthBytes: 20_489 });
    device.enter(3, 20_484, Buffer.from('alive'));
    device.store.adopt({ slot: 3, location: 20_484, length: 5 });
    expect(() => device.store.adopt({ slot: 4, location: 65_535, length: 5 })).toThrow('cannot hold');
    await device.write([4]);
    await device.verify();
    expect(contents().length).toBe(65_536);
  });
});

describe('a file that holds something else', () => {
  it.each([
    ['other data', 'my thesis', 0],
    ['data at byte 2097152', '!', LENGTH_BYTES - 1],
    ['a Btrfs file system', '_BHRfS_M', 65_600],
  ])('is left alone until it is formatted: %s', async (name, text, offset) => {
    const bytes = makeAhead(text, offset);
    const { mode } = statSync(bench.path());
    await expect(bench.open(options())).rejects.toThrow(new RegExp(`holds ${name}.*format-swap ${bench.path()}$`));
    await expect(formatSwapfile(bench.path(), () => Promise.reject(new Error('No')))).rejects.toThrow('No');
    expect([contents().equals(bytes), statSync(bench.path()).mode]).toEqual([true, mode]);

    expect(await formatSwapfile(bench.path(), async () => undefined)).toBe(LENGTH_BYTES);
    expect(contents().subarray(4096).some(Boolean)).toBe(false);
    const device = await bench.open(options());
    await device.write([1]);
    await expect(formatSwapfile(bench.path(), async () => undefined)).rejects.toMatchObject({ code: 'EBUSY' });
    await device.verify();
  });
});
