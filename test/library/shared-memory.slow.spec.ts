import { execFileSync, spawnSync } from 'node:child_process';
import {
  chmodSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import { builtInDrivers, kvec, tlsf } from '#drivers';
import { SeededRandom } from '#system';
import { PAGE_SIZE, type Zswap } from '#zswap';
import { sharedFolderOf } from '#zswap/internal';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, MIB, pagesOf, zeros } from './bench.js';

const bench = new Bench();
const pages = makePages(1, 300);
const others = makePages(2, 40);

const folder = () => sharedFolderOf(bench.tmpfs, 'test');
const cacheWith = (options = {}) =>
  bench.cache({ instanceId: 'test', sharedMemory: bench.tmpfs, otherDrivers: builtInDrivers, ...options });
const deviceIn = (cache: Zswap, options = {}) =>
  addDevice(cache, { sizeBytes: 16 * MIB, stateFile: bench.path(`${options['name'] ?? 'test'}.saved`), ...options });
const usedBytes = () =>
  readdirSync(folder()).reduce((sum, name) => sum + statSync(join(folder(), name)).blocks * 512, 0);

/** Leaves a device's pages in shared memory and nowhere else, as a kill does. */
async function leave(cacheOptions = {}, deviceOptions = {}) {
  const cache = cacheWith(cacheOptions);
  const device = await deviceIn(cache, deviceOptions);
  await fill(device, 0, pages);
  if (deviceOptions['backing']) await device.writeback({ slotCount: 50 });
  await cache.close({ staysInMemory: true });
}

it('finishes a flush that is under way before it leaves its pages in memory', async () => {
  const complaints = [];
  const cache = cacheWith({ log: (level, message) => level === 'error' && complaints.push(message) });
  const backing = bench.image();
  const device = await deviceIn(cache, { backing });
  await fill(device, 0, pages);
  await Promise.all([device.flush(), cache.close({ staysInMemory: true })]);
  expect(readFileSync(backing.path).subarray(0, pages.length).equals(pages)).toBe(true);
  expect(complaints).toEqual([]);
});

describe('the next process', () => {
  it.each(builtInDrivers.map((driver) => [driver.type, driver] as const))(
    'has every kind of page, with %s, and the same books',
    async (_, driver) => {
      const open = async () => {
        const cache = cacheWith({ driver, dedup: true });
        const swap = await deviceIn(cache, { cgroup: '/a', backing: bench.swapfile() });
        return { cache, swap, image: await deviceIn(cache, { name: 'image', backing: bench.image() }) };
      };
      const books = (cache: Zswap) => {
        const { tiers, compressedBytes } = cache.stats();
        return [tiers, compressedBytes, cache.cgroup('/a').zswapCurrent];
      };
      const first = await open();
      for (const device of [first.swap, first.image]) {
        await fill(device, 0, Buffer.concat([pages, others, others]));
        await device.writeback({ slotCount: 60 });
        await device.recompress({ maxPages: 100 });
        await device.invalidate(50, 20);
      }
      first.cache.configure({ driver: driver === kvec ? tlsf : kvec });
      await fill(first.swap, 1000, makePages(3, 10));
      const before = books(first.cache);
      await first.cache.close({ staysInMemory: true });
      expect(readdirSync(bench.path('.')).filter((name) => name.endsWith('.saved'))).toEqual([]);

      const { cache, swap, image } = await open();
      expect(books(cache)).toEqual(before);
      const expected = Buffer.concat([pages, others, others]).fill(0, 50 * PAGE_SIZE, 70 * PAGE_SIZE);
      for (const device of [swap, image]) await expectPages(device, 0, expected);
      await expectPages(swap, 1000, makePages(3, 10));
      await cache.close();
      expect(readdirSync(bench.tmpfs)).toEqual([]);
      expect(bench.logs).toEqual([]);
    },
  );

  it('has the pages if they could not be saved', async () => {
    const cache = cacheWith();
    await fill(await deviceIn(cache), 0, pages);
    await fill(await deviceIn(cache, { name: 'other' }), 0, others);
    mkdirSync(bench.path('test.saved.draft'));
    await expectFailure(() => cache.close(), 'left_in_memory', /Cannot save/);
    rmdirSync(bench.path('test.saved.draft'));
    const next = cacheWith();
    await expectPages(await deviceIn(next), 0, pages);
    await expectPages(await deviceIn(next, { name: 'other' }), 0, others);
    expect(next.stats().storedPages).toBe(340);
  });

  it('keeps the pages of a device that it cannot open, or does not open, for the one after', async () => {
    await leave({}, { backing: bench.swapfile() });
    renameSync(bench.path('swap'), bench.path('away'));
    const second = cacheWith();
    expect((await deviceIn(second, { backing: bench.swapfile(), ifUnavailable: 'refuse' })).problem).toMatch(/missing/);
    await second.close();
    const third = cacheWith();
    expect(third.sharedMemory().waitingDevices).toEqual(['test']);
    await expectFailure(() => deviceIn(third, { sizeBytes: MIB }), 'bad_state_file', /past the device's new size/);
    await expectFailure(() => deviceIn(third), 'bad_state_file', /of type swapfile/);
    renameSync(bench.path('away'), bench.path('swap'));
    await expectPages(await deviceIn(third, { backing: bench.swapfile(), sizeBytes: 2 ** 40 }), 0, pages);
  });

  it('writes back the pages that were used longest ago first', async () => {
    const noise = makePages(1, 100, 'noise');
    const first = cacheWith();
    const device = await deviceIn(first, { backing: bench.swapfile() });
    await fill(device, 0, pagesOf(noise, 0, 100));
    bench.skip(10);
    await fill(device, 0, pagesOf(noise, 0, 50));
    await first.close({ staysInMemory: true });
    const cache = cacheWith();
    const again = await deviceIn(cache, { backing: bench.swapfile() });
    await cache.reclaim('/', 50 * PAGE_SIZE);
    const backed = (await again.blockState()).slots.filter(({ flags }) => flags.includes('w'));
    expect([backed.length, backed[0].index]).toEqual([50, 50]);
  });

  it('ignores shared memory that a run without it has overtaken', async () => {
    await leave();
    const between = cacheWith({ sharedMemory: 'off' });
    await fill(await deviceIn(between, { afterCrash: 'reset' }), 0, others);
    await between.close();
    const cache = cacheWith();
    await expectPages(await deviceIn(cache), 0, Buffer.concat([others, zeros(260)]));
    expect(cache.stats().storedPages).toBe(40);
  });
});

describe('after a reboot', () => {
  it.each([
    ['refuse', true, true],
    ['resetAfterReboot', true, false],
    ['resetAfterReboot', false, true],
  ])(
    'with afterCrash: %s, a new boot: %s, a device without its memory is lost: %s',
    async (afterCrash, hasBooted, isLost) => {
      await leave();
      if (hasBooted) bench.bootId = 'second boot';
      else rmSync(folder(), { recursive: true });
      const cache = cacheWith();
      expect((await deviceIn(cache, { afterCrash })).hasLostPages).toBe(isLost);
      expect(cache.stats().storedPages).toBe(0);
    },
  );

  it('resetAfterReboot also works without shared memory', async () => {
    const options = { afterCrash: 'resetAfterReboot' };
    await fill(await deviceIn(cacheWith({ sharedMemory: 'off' }), options), 0, pages);
    expect((await deviceIn(cacheWith({ sharedMemory: 'off' }), options)).hasLostPages).toBe(true);
    bench.bootId = 'second boot';
    await expectPages(await deviceIn(cacheWith({ sharedMemory: 'off' }), options), 0, zeros(300));
  });
});

describe('a plugin', () => {
  const plugin = { ...kvec, type: 'plugin', recover: kvec.recover };

  it('that cannot recover is named, loses only the devices that use it, and is saved to disk at a handover', async () => {
    const driver = { ...kvec, type: 'plugin' };
    const cache = cacheWith();
    await fill(await deviceIn(cache, { name: 'other' }), 0, others);
    cache.configure({ driver });
    expect(bench.logs).toEqual([expect.stringMatching(/plugin cannot recover, so a crash loses/)]);
    await fill(await deviceIn(cache), 0, pages);
    const killed = join(bench.tmpfs, 'killed');
    mkdirSync(killed);
    execFileSync('cp', ['-a', '--sparse=always', folder(), killed]);
    execFileSync('cp', [bench.path('test.saved.live'), bench.path('other.saved.live'), killed]);
    await cache.close({ staysInMemory: true });
    await expectPages(await deviceIn(cacheWith({ driver })), 0, pages);

    const after = cacheWith({ driver, sharedMemory: killed });
    expect((await deviceIn(after, { stateFile: join(killed, 'test.saved') })).hasLostPages).toBe(true);
    await expectPages(await deviceIn(after, { name: 'other', stateFile: join(killed, 'other.saved') }), 0, others);
  });

  it('that makes several pools of a built-in driver keeps them apart', async () => {
    const driver = {
      ...kvec,
      type: 'plugin',
      create: (_name, allocator) => kvec.create('inner', allocator, {}),
    };
    const cache = cacheWith({ driver });
    const device = await deviceIn(cache);
    await fill(device, 0, pages);
    cache.configure({ compressor: 'deflate' });
    await fill(device, 300, others);
    await expectPages(device, 0, Buffer.concat([pages, others]));
  });

  it('that can recover must be there, and until then its pages stay', async () => {
    await leave({ driver: plugin });
    await expectFailure(() => cacheWith(), 'bad_state_file', /driver plugin, which is missing/);
    await expectPages(await deviceIn(cacheWith({ otherDrivers: [plugin] })), 0, pages);
  });
});

describe('the folder', () => {
  it('is private, and gives freed pages back', async () => {
    const cache = cacheWith();
    const device = await deviceIn(cache);
    await fill(device, 0, makePages(1, 1024, 'noise'));
    const modes = ['.', ...readdirSync(folder())].map((name) => statSync(join(folder(), name)).mode & 0o077);
    expect(new Set(modes)).toEqual(new Set([0]));
    expect(usedBytes()).toBeGreaterThan(4 * MIB);
    await device.invalidate(0, 1024);
    await bench.tick(cache);
    expect(usedBytes()).toBeLessThan(MIB / 16);
  });

  it.each([
    ['is open to others', () => mkdirSync(folder(), { mode: 0o755 }), /closed to all others/],
    ['is a link', () => symlinkSync(bench.tmpfs, folder()), /not a folder of this user/],
    ['lies where others could replace it', () => chmodSync(bench.tmpfs, 0o777), /other users could replace it/],
  ])('is refused if it %s', async (_, plant, message) => {
    plant();
    await expectFailure(() => cacheWith(), 'invalid_argument', message);
  });

  it('is refused while another cache has it, off a tmpfs, and for auto without an id', async () => {
    cacheWith();
    await expectFailure(() => cacheWith(), 'in_use');
    await expectFailure(() => cacheWith({ sharedMemory: '/proc' }), 'invalid_argument', /not on a tmpfs/);
    await expectFailure(() => bench.cache({ sharedMemory: 'auto' }), 'invalid_argument', /instanceId/);
  });

  it('is done without, and that is said once, where auto finds no room', async () => {
    const cache = cacheWith({ sharedMemory: 'auto', instanceId: bench.tmpfs, maxBytes: 2 ** 50 });
    cache.configure({ dedup: true });
    expect(cache.sharedMemory()).toMatchObject({ path: null, problem: expect.stringMatching(/a full pool needs/) });
    expect(bench.logs).toEqual([`warn: ${cache.sharedMemory().problem}`]);
  });

  it.each(['.', 'catalog', 'entries'])(
    'may lose %s: that is said, work goes on, and a handover saves to disk',
    async (name) => {
      const cache = cacheWith();
      const device = await deviceIn(cache);
      await fill(device, 0, pages);
      rmSync(join(folder(), name), { recursive: true });
      await bench.tick(cache);
      expect(bench.logs).toEqual([expect.stringMatching(/were deleted/)]);
      cache.setCgroup('/new');
      cache.configure({ driver: tlsf });
      await fill(device, 300, others, '/new');
      await cache.close({ staysInMemory: true });
      expect(readdirSync(bench.tmpfs)).toEqual([]);
      await expectPages(await deviceIn(cacheWith()), 0, Buffer.concat([pages, others]));
    },
  );

  it('is left alone if a newer version wrote it', async () => {
    await leave();
    const layout = readFileSync(join(folder(), 'layout'), 'utf8');
    writeFileSync(join(folder(), 'layout'), layout.replace('"version":1', '"version":3'));
    await expectFailure(() => cacheWith(), 'bad_state_file', /layout version 3/);
    writeFileSync(join(folder(), 'layout'), layout);
    await expectPages(await deviceIn(cacheWith()), 0, pages);
  });
});

const mayMount = process.getuid?.() === 0 && spawnSync('unshare', ['-m', 'true']).status === 0;

(mayMount ? describe : describe.skip)('a tmpfs that fills up', () => {
  async function inSmallTmpfs(task: (path: string) => Promise<void>) {
    const path = join(bench.tmpfs, 'small');
    mkdirSync(path);
    execFileSync('mount', ['-t', 'tmpfs', '-o', 'size=6M', 'none', path]);
    try {
      await task(path);
    } finally {
      execFileSync('umount', ['-l', path]);
    }
  }

  it('has pages written back before it is full', () =>
    inSmallTmpfs(async (sharedMemory) => {
      const noise = makePages(1, 3000, 'noise');
      const device = await deviceIn(cacheWith({ sharedMemory }), { backing: bench.swapfile() });
      await fill(device, 0, noise);
      await expectPages(device, 0, noise);
    }));

  it.each([
    ['refuses stores', undefined],
    ['writes back', { type: 'swapfile', path: 'swap' }],
  ])('%s when another program takes the rest, and loses nothing', (_, backing) =>
    inSmallTmpfs(async (sharedMemory) => {
      const cache = cacheWith({ sharedMemory, dedup: true });
      const device = await deviceIn(cache, { backing });
      await fill(device, 0, pages);
      expect(() => writeFileSync(join(sharedMemory, 'filler'), Buffer.alloc(6 * MIB))).toThrow(/ENOSPC/);
      const folio = makePages(4, 256);
      let endSlot = 300;
      let refusal;
      while (endSlot < 3000 && !(refusal = await device.store(endSlot, folio))) endSlot += 256;
      await bench.tick(cache);
      if (backing) expect(device.stats().backingPages).toBeGreaterThan(0);
      else expect(refusal).toMatchObject({ reason: expect.stringMatching(/alloc_fail|pool_limit/) });
      await device.recompress();
      await device.invalidate(290, 10);
      await cache.close({ staysInMemory: true });

      const again = await deviceIn(cacheWith({ sharedMemory }), { backing });
      await expectPages(again, 0, Buffer.concat([pagesOf(pages, 0, 290), zeros(10)]));
      for (let slot = 300; slot < endSlot; slot += 256) await expectPages(again, slot, folio);
      await expectPages(again, endSlot, zeros(256));
    }),
  );
});

describe('damage', () => {
  const DAMAGES = {
    'a flipped bit': (bytes: Buffer, at: number, random) => void (bytes[at] ^= 1 << random.below(8)),
    rubbish: (bytes: Buffer, at: number, random) => void random.fill(bytes.subarray(at, at + 64)),
    zeros: (bytes: Buffer, at: number) => void bytes.subarray(at, at + PAGE_SIZE).fill(0),
  };

  it.each(builtInDrivers.map((driver, seed) => [driver.type, driver, seed] as const))(
    'gives errors or a device that refuses, and never wrong bytes, with %s',
    async (_, driver, seed) => {
      const random = new SeededRandom(seed);
      const expected = Buffer.concat([pagesOf(pages, 0, 100), others, others]);
      const first = cacheWith({ driver, dedup: true });
      const device = await deviceIn(first);
      await fill(device, 0, makePages(9, 180));
      await fill(device, 0, expected);
      await device.recompress({ maxPages: 60 });
      await first.close({ staysInMemory: true });
      // Nothing lies further into a file of so few pages.
      const head = (name: string) =>
        execFileSync('head', ['-c', '1500K', join(folder(), name)], { maxBuffer: 2 * MIB });
      const files = new Map(readdirSync(folder()).map((name) => [name, head(name)]));
      const endOf = (bytes: Buffer) => bytes.findLastIndex((byte) => byte !== 0) + 1;
      const ends = new Map([...files].map(([name, bytes]) => [name, endOf(bytes)]));
      const outcomes = new Set<string>();

      for (let round = 0; round < 30; round++) {
        const victim = random.pick([...files.keys(), 'entries', 'entries', 'entries', 'pages', 'groups']);
        mkdirSync(folder(), { mode: 0o700, recursive: true });
        for (const name of readdirSync(folder())) rmSync(join(folder(), name));
        for (const [name, whole] of files) {
          const bytes = Buffer.from(whole.subarray(0, Math.ceil((ends.get(name) as number) / PAGE_SIZE) * PAGE_SIZE));
          if (name === victim)
            random.pick(Object.values(DAMAGES))(bytes, random.below(ends.get(name) as number), random);
          writeFileSync(join(folder(), name), bytes);
        }
        if (round % 10 === 9) truncateSync(join(folder(), victim), random.below(ends.get(victim) as number));

        const cache = cacheWith({ driver });
        const found = await deviceIn(cache);
        if (found.hasLostPages) outcomes.add('refusal');
        for (let slot = 0; slot < 180 && !found.hasLostPages; slot++) {
          const page = zeros(1);
          try {
            await found.load(slot, page);
            outcomes.add(page.equals(pagesOf(expected, slot)) ? 'right' : `page ${slot} wrong in round ${round}`);
          } catch (error) {
            outcomes.add(error.reason ?? error);
          }
        }
        if (!found.hasLostPages) await fill(found, 0, expected).then(() => expectPages(found, 0, expected));
        await cache.close({ staysInMemory: true });
      }
      expect([...outcomes].sort()).toEqual(['corrupt_page', 'refusal', 'right']);
    },
  );

  it("in an image's entries makes the device wait, since a reset would wipe the image", async () => {
    await leave({}, { backing: bench.image() });
    truncateSync(join(folder(), 'entries'), PAGE_SIZE);
    for (let start = 0; start < 2; start++) {
      const cache = cacheWith();
      await expectFailure(() => deviceIn(cache, { backing: bench.image() }), 'bad_state_file', /damaged.*flushed/);
      await cache.close();
    }
    rmSync(folder(), { recursive: true });
    await expectPages(await deviceIn(cacheWith(), { backing: bench.image() }), 0, pagesOf(pages, 0, 1));
  });
});
