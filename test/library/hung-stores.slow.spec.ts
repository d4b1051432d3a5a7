import { readFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { PAGE_SIZE } from '#zswap';
import { makePages } from '../support/pages.js';
import { addDevice, Bench, expectFailure, expectPages, fill, MIB, pagesOf, until, zeros } from './bench.js';

const bench = new Bench();
const noise = makePages(1, 512, 'noise');
const others = makePages(2, 128, 'noise');
const EVERY_CALL = ['open', 'write', 'read', 'erase', 'sync', 'probe', 'seal', 'close'];

async function openTwo(type = 'swapfile') {
  const cache = bench.cache();
  const open = (name: string, backing) =>
    addDevice(cache, {
      name,
      sizeBytes: 4 * MIB,
      cgroup: `/${name}`,
      backing,
      stateFile: bench.path(`${name}.saved`),
      ifUnavailable: 'refuse',
    });
  const hung = await open('hung', { type, path: 'hung.store' });
  const well = await open('well', bench.swapfile());
  return { cache, hung, well };
}

/** The tenant whose store will hang holds the most, and has 64 pages in that store. */
async function fillTwo(type = 'swapfile') {
  const { cache, hung, well } = await openTwo(type);
  await fill(hung, 0, noise);
  await hung.writeback({ slotCount: 64 });
  await fill(well, 0, others);
  return { cache, hung, well };
}

describe.each(['swapfile', 'image'])('a store of type %s that hangs', (type) => {
  it("does not hold up other tenants' writeback, and takes its turn again when it answers", async () => {
    const { cache, hung, well } = await fillTwo(type);
    const resume = bench.hang('hung', 'write');
    cache.configure({ maxBytes: 0 });
    await until(() => well.stats().storedPages === 0);
    expect(hung.stats().storedPages).toBe(448);

    resume();
    await until(() => (cache.tick(), hung.stats().storedPages === 0));
    await expectPages(hung, 0, noise);
    await expectPages(well, 0, others);
  });

  it('does not hold up reclaim on command', async () => {
    const { cache } = await fillTwo(type);
    bench.hang('hung', 'write');
    expect(await bench.hurry(cache.reclaim('/', Infinity))).toMatchObject({ writtenPages: 128 });
    await bench.hurry(cache.close());
  });

  it.each([[['write']], [['seal', 'sync']], [['probe']], [['close']], [EVERY_CALL]])(
    'in %j lets every device be saved, its own too',
    async (calls) => {
      const { cache, hung } = await fillTwo(type);
      const resume = bench.hang('hung', ...calls);
      cache.setCgroup('/hung', { zswapMax: 400 * PAGE_SIZE });
      cache.tick();
      const late = Promise.resolve(hung.store(600, pagesOf(others, 0)));
      await bench.hurry(cache.close());
      const isTaken = (await late) === undefined;

      resume();
      const restarted = await openTwo(type);
      await until(() => (bench.skip(2), restarted.cache.tick(), !restarted.hung.isUnavailable));
      await expectPages(restarted.hung, 0, noise);
      await expectPages(restarted.well, 0, others);
      if (isTaken) await expectPages(restarted.hung, 600, pagesOf(others, 0));
    },
  );

  it('fails the requests that wait for it when the cache closes', async () => {
    const { cache, hung } = await fillTwo(type);
    bench.hang('hung', 'read');
    const reading = expectFailure(() => hung.load(0, zeros(1)), 'backing_failed', /unanswered/);
    await bench.hurry(cache.close());
    await reading;
  });

  it('at its opening leaves the device unavailable until it answers', async () => {
    await (await fillTwo(type)).cache.close();
    const resume = bench.hang('hung', 'open');
    const options = { name: 'hung', sizeBytes: 4 * MIB, backing: { type, path: 'hung.store' } };
    const device = await bench.hurry(
      addDevice(bench.cache(), { ...options, stateFile: bench.path('hung.saved'), ifUnavailable: 'refuse' }),
    );
    await expectFailure(() => device.load(0, zeros(1)), 'unavailable', /unanswered/);
    resume();
    await until(() => !device.isUnavailable);
    await expectPages(device, 0, noise);
  });
});

it('a hung opening fails createDevice, and does not hold up closing', async () => {
  const cache = bench.cache();
  bench.hang('test', 'open');
  const options = { backing: bench.swapfile() };
  await bench.hurry(expectFailure(() => addDevice(cache, options), 'backing_failed', /unanswered/));
  await bench.hurry(addDevice(cache, { ...options, ifUnavailable: 'refuse' }));
  await bench.hurry(cache.close());
});

it('a device whose swap file hangs can be reset, and what the late write brings is freed', async () => {
  const { cache, hung } = await fillTwo();
  const resume = bench.hang('hung', 'write');
  cache.setCgroup('/hung', { zswapMax: 0 });
  const waiting = hung.store(600, others);
  await bench.hurry(hung.reset());
  expect(await waiting).toMatchObject({ reason: 'backing_failed' });
  resume();
  await until(() => (bench.skip(1), cache.tick(), hung.problem === undefined && hung.stats().backingBytes < 300_000));
  await expectPages(hung, 0, zeros(728));
});

it('a device whose swap file hangs can be removed', async () => {
  const { cache, well } = await fillTwo();
  bench.hang('hung', ...EVERY_CALL);
  cache.tick();
  await bench.hurry(cache.removeDevice('hung').catch(() => undefined));
  expect(cache.devices()).toEqual([well]);
  expect(cache.stats().storedPages).toBe(128);
});

it('a write to an image that was given up on never lands over a newer one', async () => {
  const { cache, hung } = await fillTwo('image');
  const resume = bench.hang('hung', 'write');
  const flushing = expectFailure(() => hung.flush(), 'backing_failed');
  await bench.hurry(expectFailure(() => cache.removeDevice('hung'), 'backing_failed', /unanswered/));
  await flushing;
  await fill(hung, 64, others);
  await expectFailure(() => hung.flush(), 'backing_failed', /unanswered/);

  resume();
  await until(() => (bench.skip(1), cache.tick(), hung.problem === undefined));
  await hung.flush();
  expect(pagesOf(readFileSync(bench.path('hung.store')), 64, 128).equals(others)).toBe(true);
});
