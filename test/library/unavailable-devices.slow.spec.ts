import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { diskError, intercept } from '#backing/testing/disk-faults';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, MIB, zeros } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 200, 'text');
afterEach(() => void jest.restoreAllMocks());

const open = (options = {}) =>
  bench.open({}, { stateFile: bench.path('state'), backing: bench.swapfile(), ifUnavailable: 'refuse', ...options });
const contentsOf = (name: string) => existsSync(bench.path(name)) && readFileSync(bench.path(name)).toString('hex');

/** Leaves saved pages of which 50 lie in the swap file. */
async function saveSome(options = {}) {
  const { cache, device } = await open(options);
  await fill(device, 0, pages);
  await device.writeback({ slotCount: 50 });
  await cache.close();
}

const STORE_LOSSES = {
  deleted: () => rmSync(bench.path('swap')),
  emptied: () => truncateSync(bench.path('swap')),
  'cut short': () => truncateSync(bench.path('swap'), 8192),
};

describe.each([
  ...Object.entries(STORE_LOSSES).map(([how, damage]) => [`swap file was ${how}`, 'swap', damage] as const),
  ['saved pages are cut short', 'state', () => truncateSync(bench.path('state'), 20_000)],
  ['saved pages are rubbish', 'state', () => writeFileSync(bench.path('state'), 'rubbish, and some more')],
])('a device whose %s', (_, file, damage) => {
  it('refuses with the cause, touches no file, and is whole once the cause is mended', async () => {
    await saveSome();
    const whole = readFileSync(bench.path(file));
    damage();
    const before = ['state', 'swap'].map(contentsOf);
    const first = await open();
    expect(first.device).toMatchObject({ isUnavailable: true, hasLostPages: false });
    expect(first.device.problem).toContain(bench.path(file));
    await expectFailure(() => first.device.load(0, zeros(1)), 'unavailable', bench.path(file));
    await expectFailure(() => first.device.store(0, zeros(1)), 'unavailable');
    await expectFailure(() => first.device.retry(), 'unavailable', bench.path(file));
    expect(first.cache.stats()).toMatchObject({ storedPages: 0, backingPages: 0, poolBytes: 0 });
    await bench.tick(first.cache, 10);
    await first.cache.close();
    expect(['state', 'swap'].map(contentsOf)).toEqual(before);
    expect(bench.logs).toEqual([expect.stringMatching(/^error: Device test is unavailable/)]);

    const { device } = await open();
    writeFileSync(bench.path(file), whole);
    await device.retry();
    expect(device.problem).toBeUndefined();
    await expectPages(device, 0, pages);
  });

  it('can be reset', async () => {
    await saveSome();
    damage();
    const { cache, device } = await open();
    await device.reset();
    await expectPages(device, 0, zeros(200));
    await fill(device, 7, pages);
    expect(await device.writeback()).toMatchObject({ writtenPages: 200 });
    await cache.close();
    await expectPages((await open()).device, 7, pages);
  });

  it('can be removed', async () => {
    await saveSome();
    damage();
    await (await open()).cache.removeDevice('test');
    expect(['state', 'swap'].map(contentsOf)).toEqual([false, false]);
  });
});

describe('afterCrash: reset', () => {
  it.each(Object.entries(STORE_LOSSES))('empties a device whose swap file was %s', async (_, damage) => {
    await saveSome();
    damage();
    await expectPages((await open({ afterCrash: 'reset' })).device, 0, zeros(200));
    expect(bench.logs).toEqual([expect.stringMatching(/starts empty/)]);
  });

  it('waits for a swap file that is only in use, and then has every page', async () => {
    await saveSome();
    const holder = await open();
    const { cache, device } = await open({ afterCrash: 'reset' });
    await expectFailure(() => device.reset(), 'backing_failed', /in use/);
    await bench.tick(cache, 10);
    expect(device.problem).toMatch(/in use/);
    await holder.cache.close();
    await bench.tick(cache, 10);
    await expectPages(device, 0, pages);
  });

  it('does not make an image anew', async () => {
    const options = { backing: bench.image(), sizeBytes: MIB, afterCrash: 'reset' };
    await saveSome(options);
    rmSync(bench.path('image'));
    expect((await open(options)).device.problem).toMatch(/missing/);
    expect(contentsOf('image')).toBe(false);
  });
});

it('saved pages that are moved away meanwhile do not give an empty device', async () => {
  await saveSome();
  renameSync(bench.path('swap'), bench.path('swap.away'));
  const { cache, device } = await open();
  renameSync(bench.path('state'), bench.path('state.away'));
  renameSync(bench.path('swap.away'), bench.path('swap'));
  await bench.tick(cache, 10);
  expect(device.isUnavailable).toBe(true);
  renameSync(bench.path('state.away'), bench.path('state'));
  await bench.tick(cache, 10);
  await expectPages(device, 0, pages);
});

it.each([
  ['cannot be looked at', (path: string) => symlinkSync(path, path)],
  ['is a pipe', (path: string) => execFileSync('mkfifo', [path])],
  ['is a folder', (path: string) => mkdirSync(path)],
])('a state file that %s is not taken for a missing one', async (_, plant) => {
  await saveSome();
  const swap = contentsOf('swap');
  rmSync(bench.path('state'));
  plant(bench.path('state'));
  expect((await open()).device.problem).toContain(bench.path('state'));
  expect(contentsOf('swap')).toBe(swap);
});

describe('closing', () => {
  it('saves the other devices when one cannot be saved', async () => {
    const { cache, device } = await open();
    const other = { name: 'other', stateFile: bench.path('other') };
    await fill(device, 0, pages);
    await fill(await addDevice(cache, other), 0, pages);
    mkdirSync(bench.path('state.draft'));
    await expectFailure(() => cache.close(), 'save_failed', /state/);
    await expectPages(await addDevice(bench.cache(), other), 0, pages);
  });

  it('does not fail for a device whose saved pages are still current', async () => {
    await saveSome();
    const { cache } = await open();
    mkdirSync(bench.path('state.draft'));
    await cache.close();
    await expectPages((await open()).device, 0, pages);
  });

  it('keeps the pages in RAM when the swap file can be neither synced nor read', async () => {
    const { cache, device } = await open();
    await fill(device, 0, pages);
    await device.writeback({ slotCount: 50 });
    for (const call of ['datasync', 'read'] as const) intercept(call, () => Promise.reject(diskError('EIO')));
    await cache.close();
    jest.restoreAllMocks();
    await expectPages((await open()).device, 0, pages);
  });

  it('needs one descriptor, however many devices there are', async () => {
    const cache = bench.cache();
    for (let index = 0; index < 20; index++) {
      await fill(await addDevice(cache, { name: `d${index}`, stateFile: bench.path(`d${index}`) }), 0, zeros(1));
    }
    let isTaken = false;
    const { open: openFile } = bench.files;
    bench.files.open = async (path, flags) => {
      if (isTaken) throw diskError('EMFILE');
      isTaken = true;
      const file = await openFile(path, flags);
      const close = file.close.bind(file);
      return Object.assign(file, { close: () => close().then(() => void (isTaken = false)) });
    };
    await expect(cache.close()).resolves.toBeUndefined();
  });
});

describe('the room that saving needs', () => {
  const FILE_SYSTEM = 7;
  const noise = makePages(2, 1024, 'noise');
  const reservedBytes = (fileSystem = FILE_SYSTEM) => bench.contexts.get('test').reservedBytes(fileSystem);
  const setFree = (freeBytes: number) => (bench.files.roomIn = async () => ({ fileSystem: FILE_SYSTEM, freeBytes }));

  it('is kept from the stores on that file system, for a full pool where there is that much', async () => {
    setFree(100 * MIB);
    const options = { stateFile: bench.path('state'), backing: bench.swapfile() };
    await fill((await bench.open({ maxBytes: 16 * MIB }, options)).device, 0, zeros(1));
    expect(reservedBytes()).toBeGreaterThanOrEqual(18 * MIB);
    expect(reservedBytes()).toBeLessThan(20 * MIB);
    expect(reservedBytes(FILE_SYSTEM + 1)).toBe(0);
  });

  it('follows the pages at once where a full pool would not fit, and covers the saved file', async () => {
    setFree(100 * MIB);
    const { cache, device } = await open();
    expect(reservedBytes()).toBe(MIB / 4);
    await fill(device, 0, noise);
    const reserved = reservedBytes();
    expect(reserved).toBeLessThan(7 * MIB);
    await cache.close();
    expect(reserved).toBeGreaterThan(readFileSync(bench.path('state')).length);
  });

  it('shows as a problem while it is missing, on the devices that need it', async () => {
    const { cache, device } = await open();
    const unused = await addDevice(cache, { name: 'unused', stateFile: bench.path('unused') });
    await fill(device, 0, noise);
    setFree(3 * MIB);
    await bench.tick(cache);
    await bench.tick(cache);
    expect([device.problem, unused.problem]).toEqual([expect.stringMatching(/needs 5 MiB.* has 3 MiB/), undefined]);
    expect(bench.logs).toEqual([`error: ${device.problem}`]);
    await device.invalidate(0, 512);
    await bench.tick(cache);
    expect(device.problem).toBeUndefined();
  });
});
