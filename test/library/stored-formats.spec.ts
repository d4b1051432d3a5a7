import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { beforeEach, describe, expect, it } from '@jest/globals';
import { builtInDrivers } from '#drivers';
import { PAGE_SIZE } from '#zswap';
import { engineOf, sharedFolderOf } from '#zswap/internal';
import { addDevice, Bench, expectFailure, expectPages, flagsOf, zeros } from './bench.js';

const bench = new Bench();

// These define what the fixtures hold, and so can never change.
const text = (slot: number) => Buffer.alloc(PAGE_SIZE, `This is page ${slot}. `);
const filled = () => Buffer.alloc(PAGE_SIZE, '8 bytes!');
const noise = (slot: number) => createHash('shake256', { outputLength: PAGE_SIZE }).update(`${slot}`).digest();

function pointers(slot: number): Buffer {
  const page = Buffer.alloc(PAGE_SIZE);
  for (let word = 0; word < 512; word++) page.writeUIntLE(0x7f00_0000_0000 + slot * 65_536 + word * 48, word * 8, 6);
  return page;
}

/** Puts a fixture's files in the scratch folder and its shared memory in place, and gives the options that find it. */
function asKilled(version: string) {
  cpSync(fileURLToPath(new URL(`../fixtures/${version}/killed`, import.meta.url)), bench.path('.'), {
    recursive: true,
  });
  const folder = sharedFolderOf(bench.tmpfs, 'fixture');
  mkdirSync(folder, { mode: 0o700 });
  execFileSync('tar', ['-xzf', bench.path('shared-memory.tar.gz'), '-C', folder]);
  return { instanceId: 'fixture', sharedMemory: bench.tmpfs, otherDrivers: builtInDrivers };
}

describe('files of version 1', () => {
  beforeEach(() =>
    cpSync(fileURLToPath(new URL('../fixtures/v1', import.meta.url)), bench.path('.'), { recursive: true }),
  );

  it('give back a device with its swap file', async () => {
    const cache = bench.cache();
    cache.setCgroup('/tenant');
    const device = await addDevice(cache, {
      sizeBytes: 2 ** 40,
      stateFile: bench.path('packed.state'),
      backing: bench.swapfile('packed.swap'),
      writebackBudgetBytes: 10 * PAGE_SIZE,
    });
    const flags = ['....r.', '....r.', '....r.', 's.....', '..hi.n', '...i..', '.w....', '.w....', '......', '......'];
    expect(await flagsOf(device)).toEqual(flags);
    expect(cache.stats().recompression).toMatchObject({ groups: 1, deadPages: 1 });
    expect(cache.cgroup('/tenant').stat.zswapped).toBe(PAGE_SIZE);
    expect(device.stats().writebackBudgetLeftBytes).toBe(8 * PAGE_SIZE);
    const group = [pointers(0), zeros(1), pointers(2), pointers(3)];
    await expectPages(
      device,
      0,
      Buffer.concat([...group, filled(), noise(5), text(6), text(7), noise(8), text(9), zeros(1)]),
    );
    await expectPages(device, 2 ** 28 - 1, text(2 ** 28 - 1));
  });

  it('give back pages in zstd, or say what is missing', async () => {
    const open = () => bench.open({}, { stateFile: bench.path('zstd.state') });
    if (!engineOf('zstd')) return expectFailure(open, 'bad_state_file', /needs libzstd/);
    await expectPages((await open()).device, 0, Buffer.concat([text(0), text(1), text(2)]));
  });

  it('give back what an image lacks', async () => {
    writeFileSync(bench.path('disk.raw'), Buffer.concat([noise(0), noise(1), text(2), noise(3), noise(4)]));
    const backing = { type: 'image', path: 'disk.raw' } as const;
    const { device } = await bench.open(
      {},
      { sizeBytes: 5 * PAGE_SIZE, stateFile: bench.path('image.state'), backing },
    );
    await expectPages(device, 0, Buffer.concat([text(0), zeros(1), text(2)]));
    await expectFailure(() => device.load(3, zeros(1)), 'corrupt_page');
    await expectPages(device, 4, noise(4));
  });
});

describe('shared memory of version 1', () => {
  it('gives back pages of every kind and every driver, with what an image lacks', async () => {
    const cache = bench.cache(asKilled('v1'));
    const open = (name: string, type) =>
      addDevice(cache, {
        name,
        sizeBytes: (name === 'image' ? 5 : 64) * PAGE_SIZE,
        stateFile: bench.path(`${name}.saved`),
        backing: { type, path: name },
      });

    const swap = await open('swap', 'swapfile');
    const ofDrivers = [0, 1, 2, 3, 4].flatMap((driver) => [text(2 * driver), noise(2 * driver + 1)]);
    const rest = [pointers(10), zeros(1), pointers(12), filled(), text(14), text(14), text(16)];
    await expectPages(swap, 0, Buffer.concat([...ofDrivers, ...rest, zeros(47)]));
    expect(
      cache
        .pool()
        .pools.map(({ driver }) => driver)
        .sort(),
    ).toEqual(['fixed', 'kvec', 'tlsf', 'xvmalloc', 'zsmalloc']);
    expect(swap.stats().tiers).toEqual({ sameFilled: 1, hot: 10, cold: 2, shared: 2, backing: 1 });
    expect(cache.cgroup('/tenant').stat.zswapped).toBe(2 * PAGE_SIZE);

    // The file has a torn spill over pages 0 and 1, the trimmed page 2, and an old page 3.
    await expectPages(await open('image', 'image'), 0, Buffer.concat([text(0), zeros(2), noise(3), text(4)]));
    expect(bench.logs).toEqual([]);
  });
});

it.each(['saved pages of version 2', 'shared memory'])('%s give back pages that need dictionaries', async (source) => {
  const isSaved = source !== 'shared memory';
  if (isSaved) cpSync(new URL('../fixtures/v2/dense.state', import.meta.url), bench.path('dense.state'));
  const { cache, device } = await bench.open(isSaved ? {} : asKilled('v2'), {
    sizeBytes: 64 * PAGE_SIZE,
    stateFile: bench.path('dense.state'),
  });
  const phrased = (slot: number) => pointers(slot).fill(noise(100), 0, 1024);
  const pages = [
    ...[0, 1, 2, 2, 0, 1].map(pointers),
    ...[6, 7, 8, 9].map(phrased),
    pointers(10),
    pointers(10),
    zeros(1),
  ];
  await expectPages(device, 0, Buffer.concat(pages));
  expect(cache.stats()).toMatchObject({ tiers: { cold: 4, shared: 8 }, recompression: { groups: 2, dictionaries: 2 } });
});

describe('encrypted files', () => {
  const encryption = { keyFile: fileURLToPath(new URL('../fixtures/v3/key', import.meta.url)) };

  it.each(['a stop', 'a kill'])('give back plain and encrypted records after %s', async (end) => {
    if (end === 'a stop')
      cpSync(new URL('../fixtures/v3/stopped', import.meta.url), bench.path('.'), { recursive: true });
    const { device } = await bench.open(
      { ...(end === 'a kill' && asKilled('v3')), encryption },
      {
        name: 'swap',
        sizeBytes: 64 * PAGE_SIZE,
        stateFile: bench.path('swap.saved'),
        backing: { type: 'swapfile', path: 'swap' },
      },
    );
    expect(device.stats()).toMatchObject({ backingPages: 4, encryption: { plainPages: 2, hasPlainRemains: true } });
    await expectPages(device, 0, Buffer.concat([text(0), noise(1), text(2), noise(3), text(4), filled(), zeros(1)]));
    expect(bench.logs).toEqual([]);
  });

  it('hide the dictionaries that plain ones show', async () => {
    const stateFile = bench.path('dense.state');
    cpSync(new URL('../fixtures/v2/dense.state', import.meta.url), stateFile);
    const showsPhrase = () => readFileSync(stateFile).includes(noise(100).subarray(500, 516));
    const open = () => bench.open({ encryption }, { sizeBytes: 64 * PAGE_SIZE, stateFile });
    expect(showsPhrase()).toBe(true);
    const { cache, device } = await open();
    await device.encrypt();
    await cache.close();
    expect(showsPhrase()).toBe(false);
    const again = await open();
    expect(again.cache.stats().recompression.dictionaries).toBe(2);
    await expectPages(again.device, 6, pointers(6).fill(noise(100), 0, 1024));
  });
});
