import { once } from 'node:events';
import { existsSync, mkdirSync, rmdirSync } from 'node:fs';
import { connect as connectSocket } from 'node:net';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { cgroupRoute, cleanUp, Daemon, refusedStart, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { busyTenant, expectPagesKept, occupy, quietPages, TENANTS } from '../support/tenants.js';

jest.setTimeout(240_000);
afterEach(cleanUp);

const GIB = 2 ** 30;
const under = (...limits) => ({ prefix: ['prlimit', ...limits] });
const CLAIM_OF_LOSS = /NOT SAVED|\blost\b/;

it.each([
  ['as', 4 * GIB, 'ulimit -v'],
  ['data', 2 * GIB, 'ulimit -d'],
])('runs under prlimit --%s=%d, with a pool that fits', async (name, limit, advice) => {
  const swap = { name: 'swap', size: '4M', backing: { type: 'swapfile' } };
  const daemon = await startDaemon({ devices: [...TENANTS.devices, swap] }, under(`--${name}=${limit}`));
  const tenant = await occupy(daemon);
  expect((await daemon.call('GET', '/v1/pool')).maxSize).toBeLessThanOrEqual(limit / 5);
  await daemon.store('swap', 0, quietPages);
  expect((await daemon.call('POST', '/v1/devices/swap/recompress')).recompressedPages).toBeGreaterThan(0);
  expect((await daemon.call('POST', '/v1/devices/swap/writeback')).writtenPages).toBeGreaterThan(0);
  await expect(daemon.call('PATCH', '/v1/pool', { maxSize: limit })).rejects.toThrow(advice);
  await tenant.isServed();
  expect(await daemon.stop()).toBe(0);
  await expectPagesKept(daemon);

  const { code, output } = await refusedStart({ pool: { maxSize: limit } }, daemon.options);
  expect([code, output]).toEqual([1, expect.stringContaining(advice)]);
  expect(output).not.toMatch(/ready/i);
});

it('has address space left for its threads when the largest pool that it accepts is full', async () => {
  const swap = { name: 'swap', size: '2G', backing: { type: 'swapfile' } };
  const daemon = await startDaemon({ pool: { maxSize: '8M' }, devices: [swap] }, under(`--as=${2.75 * GIB}`));
  let poolMib = 2048;
  while ((await daemon.request('PATCH', '/v1/pool', { maxSize: `${poolMib}M` })).status !== 200) poolMib -= 32;
  const [client, noise] = [await connect(daemon.nbd, 'swap'), makePages(1, 512, 'noise')];
  await client.write(0, makePages(2, 512, 'text'));
  for (let mib = 2; mib < poolMib - 8; mib += 2) await client.write(mib * 2 ** 20, noise);
  expect((await daemon.call('POST', '/v1/devices/swap/recompress', { maxPages: 512 })).savedBytes).toBeGreaterThan(0);
  expect((await daemon.call('POST', '/v1/devices/swap/writeback', { index: 0, count: 4096 })).writtenPages).toBe(4096);
});

it('warns of limits that would kill it, or keep it from saving', async () => {
  const daemon = await startDaemon({ pool: { maxSize: '100T' } }, under('--cpu=3600', `--fsize=${GIB}`));
  for (const warning of ['Memory will run short', 'ulimit -t', 'ulimit -f']) expect(daemon.output).toContain(warning);
});

it('names the true cause when it runs out of descriptors at its start, and loses nothing', async () => {
  const images = Array.from({ length: 150 }, (_, index) => ({
    name: `image${index}`,
    size: '1M',
    backing: { type: 'image', path: `image${index}.raw` },
  }));
  const first = await startDaemon({ devices: [...TENANTS.devices, ...images] });
  await occupy(first);
  await first.stop();
  // With the first it cannot load its code, and with the second it cannot open every image.
  for (const limit of [128, 300]) {
    const { code, output } = await refusedStart(first.config, { folder: first.folder, ...under(`--nofile=${limit}`) });
    expect([code, output]).toEqual([1, expect.stringMatching(/too many open files.*ulimit -n/)]);
    expect(output).not.toMatch(CLAIM_OF_LOSS);
  }
  await expectPagesKept(first);
});

it('refuses a new store that would take its last descriptors, and can still save', async () => {
  const daemon = await startDaemon(TENANTS, under('--nofile=320'));
  let count = 0;
  let answer;
  do {
    answer = await daemon.request('POST', '/v1/devices', {
      name: `d${count++}`,
      size: '1M',
      backing: { type: 'swapfile' },
    });
  } while (answer.status === 201);
  expect(answer.body).toMatchObject({ reason: 'limit_exceeded', detail: expect.stringContaining('ulimit -n') });
  await (await occupy(daemon)).isServed();
  expect(await daemon.stop()).toBe(0);
  // Whatever it has accepted must fit the same limit at the next start.
  expect(await (await daemon.restart()).holds('quiet', 0, quietPages)).toBe(true);
});

it('claims no loss of pages when only its settings cannot be saved', async () => {
  const daemon = await startDaemon(TENANTS);
  await occupy(daemon);
  mkdirSync(join(daemon.stateDir, 'settings.json.draft'));
  expect((await daemon.request('PUT', cgroupRoute('/a'))).status).toBe(500);
  expect(await daemon.stop()).toBe(1);
  expect(daemon.output).toMatch(/Cannot save .*settings.json/);
  expect(daemon.output).not.toMatch(CLAIM_OF_LOSS);
  await expectPagesKept(daemon);
});

it('tells the command line where it listens as soon as the state folder takes the file', async () => {
  const first = await startDaemon(TENANTS);
  await occupy(first);
  await first.stop();
  const whereabouts = join(first.stateDir, 'daemon.json');
  mkdirSync(`${whereabouts}.draft`);
  const daemon = new Daemon(TENANTS, { folder: first.folder });
  await until(() => daemon.output.includes('is ready'), 120_000);
  expect(daemon.output).toMatch(/--url.*Cannot save .*daemon.json/);
  rmdirSync(`${whereabouts}.draft`);
  await until(() => existsSync(whereabouts), 15_000);
  expect(await (await daemon.ready()).holds('quiet', 0, quietPages)).toBe(true);
  expect(await daemon.stop()).toBe(0);
  expect(existsSync(whereabouts)).toBe(false);
});

it('keeps descriptors for its own files, and for NBD, however many clients connect', async () => {
  const daemon = await startDaemon(TENANTS, under('--nofile=320'));
  const tenant = await busyTenant(daemon);
  const sockets = [];
  const crowd = async (address) => {
    for (let count = 0; count < 320; count++) {
      sockets.push(connectSocket(address).on('error', () => undefined));
      await once(sockets.at(-1).resume(), 'connect');
    }
    await until(() => sockets.at(-1).closed);
  };
  await crowd({ host: '127.0.0.1', port: new URL(daemon.url).port });
  const quiet = await connect(daemon.nbd, 'quiet');
  await crowd(daemon.nbd);
  // A device's first write changes the state folder, and a reload opens the config.
  await quiet.write(0, makePages(1, 256));
  expect(await daemon.reload(daemon.config)).toContain('Reloaded');
  await tenant.isServed();
  expect(await daemon.stop()).toBe(0);
  for (const socket of sockets) socket.destroy();
  await expectPagesKept(daemon);
});
