import { existsSync, readFileSync, renameSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, jest } from '@jest/globals';
import { diskError, intercept } from '../testing/disk-faults.js';
import { ModelDevice, slotsFrom } from '../testing/model-device.js';
import { eventually, StoreBench } from '../testing/store-bench.js';
import { SegmentLog } from './segment-log.js';
import type { SwapfileOptions } from './swapfile-store.js';

const MIB = 2 ** 20;
const VERSION_1_HEADER = '7a7377617064207377617066696c650a0100000000400000000102030405060708090a0b0c0d0e0f68030261';

const bench = new StoreBench();
const options = (more?: Partial<SwapfileOptions>): SwapfileOptions => ({
  type: 'swapfile',
  path: bench.path(),
  ...more,
});

async function sealed() {
  const device = await bench.open(options());
  await device.write(slotsFrom(0, 10));
  const memento = await device.store.seal();
  await device.store.close({ discard: false });
  return { device, memento, reopen: () => bench.create(options()).open(device, memento) };
}

describe('opening a swap file', () => {
  it('keeps the file and its new folders private, and deletes the file on discard', async () => {
    const path = bench.path('a/b/swap');
    const { store } = await bench.open(options({ path }));
    const modes = ['a', 'a/b', 'a/b/swap'].map((name) => statSync(bench.path(name)).mode & 0o777);
    expect(modes).toEqual([0o700, 0o700, 0o600]);
    await store.close({ discard: true });
    expect(existsSync(path)).toBe(false);
  });

  it('refuses options that cannot work', () => {
    expect(() => bench.create(options({ maxSize: 4096 }))).toThrow('at least 65536');
    expect(() => bench.create(options({ allocator: 'first-fit' as never }))).toThrow('first-fit');
  });

  it("leaves someone else's file alone", async () => {
    writeFileSync(bench.path(), 'my thesis');
    await expect(bench.open(options())).rejects.toThrow(`${bench.path()} is not a zswapd swap file`);
    expect(readFileSync(bench.path(), 'utf8')).toBe('my thesis');
  });

  it.each([
    ['a newer version', (bytes: Buffer) => bytes.fill(3, 16, 17), 'format version 3'],
    ['a damaged header', (bytes: Buffer) => bytes.fill(1, 21, 22), 'damaged'],
    ['a lost end', (bytes: Buffer) => bytes.subarray(0, -1), 'truncated'],
  ])('refuses a file with %s, and leaves it as it was', async (_, damage, message) => {
    const { reopen } = await sealed();
    const bytes = damage(readFileSync(bench.path()));
    writeFileSync(bench.path(), bytes);
    await expect(reopen()).rejects.toThrow(message);
    if (message.includes('version')) await expect(bench.open(options())).rejects.toThrow(message);
    expect(readFileSync(bench.path()).equals(bytes)).toBe(true);
  });

  it('empties an old file without a memento, after which the old memento fails', async () => {
    const { reopen } = await sealed();
    await (await bench.open(options())).store.close({ discard: false });
    expect(statSync(bench.path()).size).toBe(4096);
    await expect(reopen()).rejects.toThrow('not the one');
  });

  it('does not create a file that a memento expects', async () => {
    const { reopen } = await sealed();
    rmSync(bench.path());
    await expect(reopen()).rejects.toMatchObject({ code: 'ENOENT' });
    expect(existsSync(bench.path())).toBe(false);
  });

  it.each([
    ['is missing', () => rmSync(bench.path())],
    ['has been emptied', () => truncateSync(bench.path())],
    ['has been truncated', () => truncateSync(bench.path(), 4096)],
  ])('says that a file %s, as often as it is asked, and then starts afresh without a memento', async (cause, harm) => {
    const { reopen } = await sealed();
    harm();
    const look = () => existsSync(bench.path()) && readFileSync(bench.path(), 'hex');
    const before = look();
    const refusal = {
      code: expect.stringMatching(/^(ENOENT|ESTALE)$/),
      message: expect.stringContaining(`${bench.path()} ${cause}`),
    };
    for (let tries = 0; tries < 2; tries++) await expect(reopen()).rejects.toMatchObject(refusal);
    expect(look()).toBe(before);
    const device = await bench.open(options());
    await device.write([1]);
    await device.verify();
  });

  it('does not take a stale NFS handle for lost pages', async () => {
    const { reopen } = await sealed();
    const failing = intercept('read', () => Promise.reject(diskError('ESTALE')));
    await expect(reopen()).rejects.toMatchObject({ code: 'EIO', message: expect.stringContaining('ESTALE') });
    failing.mockRestore();
    await reopen();
  });

  it('reads format version 1', async () => {
    writeFileSync(bench.path(), Buffer.concat([Buffer.from(VERSION_1_HEADER, 'hex')], 4096));
    writeFileSync(bench.path(), 'deadalive', { flag: 'a' });
    const device = new ModelDevice(bench.create(options()));
    await device.store.open(device, { type: 'swapfile', id: '000102030405060708090a0b0c0d0e0f', lengthBytes: 4105 });
    device.enter(3, 4100, Buffer.from('alive'));
    device.store.adopt({ slot: 3, location: 4100, length: 5 });
    expect(() => device.store.adopt({ slot: 4, location: MIB, length: 5 })).toThrow('cannot hold');
    await device.write([4]);
    await device.verify();
  });
});

describe('transfers', () => {
  it('joins overlapping writes, and reads neighbours with one call', async () => {
    const device = await bench.open(options());
    const writes = intercept('writev', (real, ...values) => real(...values));
    const reads = intercept('read', (real, ...values) => real(...values));
    await Promise.all(slotsFrom(0, 100).map((slot) => device.write([slot], 1000)));
    await device.verify(slotsFrom(0, 100).reverse());
    expect([writes.mock.calls.length, reads.mock.calls.length]).toEqual([1, 1]);
  });

  it('carries on after short reads and writes', async () => {
    const device = await bench.open(options());
    intercept('writev', (real, [first]: Uint8Array[], position: number) => real([first.subarray(0, 999)], position));
    intercept('read', (real, target: Uint8Array, offset: number, length: number, position: number) =>
      real(target, offset, Math.min(length, 777), position),
    );
    await device.write(slotsFrom(0, 20));
    await device.verify();
  });

  it('holds nothing of a write that fails midway, and recovers', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 10));
    const fullDisk = intercept('writev', (real, parts: Uint8Array[], position: number) =>
      position > MIB / 2 ? Promise.reject(diskError('EDQUOT')) : real(parts, position),
    );
    await expect(device.write(slotsFrom(0, 500))).rejects.toMatchObject({
      code: 'ENOSPC',
      message: expect.stringContaining(bench.path()),
    });
    await eventually(() => expect(statSync(bench.path()).size).toBe(4096 + device.liveBytes));
    fullDisk.mockRestore();
    await device.write(slotsFrom(10, 500));
    await device.verify();
  });

  it('does not reuse a segment under a slow read', async () => {
    const device = await bench.open(options({ maxSize: MIB }));
    await device.write(slotsFrom(0, 200), 4096);
    intercept('read', (real, ...values) => sleep(100).then(() => real(...values)));
    const reading = device.verify();
    device.release(slotsFrom(0, 200));
    await Promise.all([reading, device.write(slotsFrom(200, 200), 4096)]);
    await device.verify();
  });

  it('keeps records that their writer has not entered yet', async () => {
    const device = await bench.open(options({ maxSize: MIB }));
    await device.write(slotsFrom(0, 220), 4096);
    const data = device.newData(100);
    const [location] = await device.store.write([{ slot: 999, data }]);
    device.release(slotsFrom(0, 220));
    await eventually(() => expect(device.store.metadataBytes).toBeGreaterThan(32 * 1024));
    await device.write(slotsFrom(0, 220), 4096);
    device.enter(999, location, data);
    await device.verify();
    device.release(slotsFrom(0, 220));
    await eventually(() => expect(statSync(bench.path()).size).toBeLessThan(MIB / 8));
    await device.verify();
  });

  it('is not misled by a record that is released twice', async () => {
    const device = await bench.open(options({ maxSize: MIB }));
    await device.write(slotsFrom(0, 16), 4096);
    const released = [...device.held.values()].slice(0, 4);
    device.release(slotsFrom(0, 4));
    for (const placement of released) device.store.release(placement);
    await device.write(slotsFrom(16, 16), 4096);
    await device.verify();
    expect(bench.warnings).toEqual(Array(4).fill(expect.stringContaining('no record of slot')));
  });

  it('stops moving records at the seal', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 4000));
    device.release(slotsFrom(0, 4000).filter((slot) => slot % 4 > 0));
    while (device.moveCount === 0) await nextTurn();
    await device.store.seal();
    const { moveCount } = device;
    await sleep(100);
    expect(device.moveCount).toBe(moveCount);
    expect(moveCount).toBeLessThan(500);
    await device.restart(bench.create(options()));
    await device.verify();
  });
});

describe('a swap file in trouble', () => {
  it('fails reads and probes once it is truncated', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 10));
    truncateSync(bench.path(), 4096 + device.liveBytes - 1);
    await expect(device.verify([9])).rejects.toThrow('truncated');
    await expect(device.store.probe()).rejects.toThrow('truncated');
    await device.verify([0]);
  });

  it('reports being moved or replaced, reads on, and spares the other file', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 10));
    renameSync(bench.path(), bench.path('elsewhere'));
    await expect(device.store.probe()).rejects.toThrow('deleted or moved');
    writeFileSync(bench.path(), 'another');
    await expect(device.store.seal()).rejects.toThrow('replaced');
    await device.verify();
    await device.store.close({ discard: true });
    expect(readFileSync(bench.path(), 'utf8')).toBe('another');
  });

  it('only warns when a hole cannot be punched', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 128), 4096);
    intercept('call', (real, name: string, ...values) =>
      name === 'punchHole' ? Promise.reject(diskError('EIO')) : real(name, ...values),
    );
    device.release(slotsFrom(0, 64));
    await eventually(() => expect(bench.warnings).toEqual([expect.stringContaining('cannot be reclaimed')]));
    await device.write(slotsFrom(0, 64));
    await device.verify();
  });

  it('stops writing after an internal error in the background, and keeps its records', async () => {
    const device = await bench.open(options());
    await device.write(slotsFrom(0, 10));
    jest.spyOn(SegmentLog.prototype, 'punchNext').mockImplementation(() => {
      throw new Error('a broken invariant');
    });
    device.release([0]);
    await eventually(() => expect(bench.warnings).toEqual([expect.stringContaining('a broken invariant')]));
    await expect(device.write([0])).rejects.toThrow('takes no more writes');
    await expect(device.store.probe()).rejects.toThrow('a broken invariant');
    await device.restart(bench.create(options()));
    await device.verify();
  });

  it('never seals after a failed sync', async () => {
    const device = await bench.open(options());
    await device.write([1]);
    const failing = intercept('datasync', () => Promise.reject(diskError('EIO')));
    await expect(device.store.seal()).rejects.toThrow('EIO');
    failing.mockRestore();
    await expect(device.store.seal()).rejects.toThrow('EIO');
  });

  it('warns once when it cannot clean, and shrinks when the disk is back', async () => {
    const device = await bench.open(options({ maxSize: MIB }));
    await device.write(slotsFrom(0, 400));
    const failing = intercept('read', () => Promise.reject(diskError('EIO')));
    device.release(slotsFrom(0, 400).filter((slot) => slot % 4 > 0));
    await eventually(() => expect(failing.mock.calls.length).toBeGreaterThan(1));
    expect(bench.warnings).toEqual([expect.stringContaining('cannot be reclaimed')]);
    failing.mockRestore();
    await eventually(() => expect(statSync(bench.path()).size).toBeLessThan(MIB / 2));
    await device.verify();
  });
});
