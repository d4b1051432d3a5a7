// One daemon starts with a different trouble on each of its devices, beside a tenant that stays busy throughout.
import { existsSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, it, jest } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { busyTenant } from '../support/tenants.js';

jest.setTimeout(120_000);

const pages = makePages(1, 64, 'text');
const zeros = Buffer.alloc(pages.length);
const swap = (name, more = {}) => ({ name, size: '4M', backing: { type: 'swapfile' }, ...more });
const image = (name, more = { size: '4M' }) => ({ name, backing: { type: 'image', path: `${name}.raw` }, ...more });
const DEVICES = [
  swap('moved'),
  swap('deleted'),
  swap('unwanted'),
  swap('disposable', { afterCrash: 'reset' }),
  { name: 'damaged', size: '4M' },
  image('locked'),
  image('unmounted', {}),
  { name: 'busy', size: '4M' },
];
const CAUSES = {
  moved: /moved\.swap/,
  deleted: /deleted\.swap/,
  unwanted: /unwanted\.swap/,
  damaged: /damaged\.saved.*truncated/,
  locked: /locked\.raw.*in use/,
  unmounted: /unmounted\.raw/,
};

let daemon, locker, tenant, cli, savedBefore, wholeFile;
const inState = (name) => join(daemon.stateDir, name);
const inFolder = (name) => join(daemon.folder, name);
const savedFiles = () => Object.keys(CAUSES).map((name) => readFileSync(inState(`devices/${name}.saved`), 'hex'));
const untilOk = (name) => until(async () => (await daemon.device(name)).state === 'ok');

beforeAll(async () => {
  daemon = await startDaemon({ devices: [] });
  writeFileSync(inFolder('unmounted.raw'), Buffer.alloc(2 ** 21));
  daemon = await daemon.restart({ config: { devices: DEVICES } });
  for (const { name, backing } of DEVICES) {
    await daemon.store(name, 0, pages);
    if (backing) await daemon.call('POST', `/v1/devices/${name}/writeback`, { index: 0, count: 32 });
  }
  await daemon.stop();

  renameSync(inState('moved.swap'), inFolder('moved.away'));
  for (const name of ['deleted', 'unwanted', 'disposable']) rmSync(inState(`${name}.swap`));
  wholeFile = readFileSync(inState('devices/damaged.saved'));
  writeFileSync(inState('devices/damaged.saved'), wholeFile.subarray(0, wholeFile.length >> 1));
  renameSync(inFolder('unmounted.raw'), inFolder('unmounted.away'));
  locker = await startDaemon({ devices: [{ name: 'x', backing: { type: 'image', path: inFolder('locked.raw') } }] });
  savedBefore = savedFiles();

  daemon = await daemon.restart();
  cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  tenant = await busyTenant(daemon);
}, 240_000);
afterEach(() => tenant.isServed());
afterAll(cleanUp);

it('shows each cause in REST, health, the metrics, the log and status', async () => {
  const troubles = Object.entries(CAUSES).map(([name, cause]) => ({
    name,
    state: 'unavailable',
    problem: expect.stringMatching(cause),
  }));
  // The causes name files, and this route needs no token.
  const devices = troubles.map(({ name, state }) => ({ name, state }));
  expect(await (await fetch(`${daemon.url}/healthz`)).json()).toEqual({ status: 'degraded', devices });
  const [metrics, status] = [await daemon.metrics(), await cli.text('status')];
  for (const trouble of troubles) {
    const { name } = trouble;
    expect(await daemon.device(name)).toMatchObject(trouble);
    expect(metrics[`zswapd_device_unavailable{device="${name}"}`]).toBe(1);
    expect(metrics[`zswapd_device_degraded{device="${name}"}`]).toBe(1);
    expect(status).toMatch(new RegExp(`^UNAVAILABLE .*${CAUSES[name].source}`, 'm'));
    expect(daemon.output).toMatch(CAUSES[name]);
    expect(daemon.output).toContain(`zswapd retry ${name}`);
  }
  expect(metrics['zswapd_device_unavailable{device="busy"}']).toBe(0);
  expect(daemon.output).toContain('moved (4M, UNAVAILABLE)');
});

it('refuses every way to the pages with the cause, and never gives zeros', async () => {
  for (const [name, cause] of Object.entries(CAUSES)) {
    await expect(connect(daemon.nbd, name)).rejects.toThrow(cause);
    for (const [method, body] of [['GET'], ['PUT', pages], ['DELETE']]) {
      expect(await daemon.request(method, `/v1/devices/${name}/pages/0`, body)).toMatchObject({
        status: 503,
        body: { reason: 'unavailable', detail: expect.stringMatching(cause) },
      });
    }
  }
  expect(await cli.run('export', 'moved', '-')).toMatchObject(failure(1, CAUSES.moved));
  expect(await cli.run('retry', 'moved')).toMatchObject(failure(1, CAUSES.moved));
  // The default export is still the first device, and not the first that works.
  expect(await listExports(daemon.nbd)).toEqual(DEVICES.map(({ name }) => name));
  await expect(connect(daemon.nbd, '')).rejects.toThrow(CAUSES.moved);
});

it('follows afterCrash when the store has lost the pages', async () => {
  expect(await daemon.holds('disposable', 0, zeros)).toBe(true);
  expect(daemon.output).toMatch(/disposable has lost its pages, and starts empty/);
});

it('reloads, and runs commands for all devices, around them', async () => {
  expect(await daemon.reload(daemon.config)).toContain('Reloaded the config');
  expect(Object.keys(await cli.json('idle'))).toEqual(['disposable', 'busy']);
});

it('stops cleanly, and leaves their files as they were', async () => {
  await tenant.stop();
  expect(await daemon.stop()).toBe(0);
  expect(savedFiles()).toEqual(savedBefore);
  for (const path of [inState('moved.swap'), inFolder('unmounted.raw')]) expect(existsSync(path)).toBe(false);
  daemon = await daemon.restart();
  tenant = await busyTenant(daemon);
});

it('opens a device by itself, with every page, once its store is back', async () => {
  renameSync(inFolder('moved.away'), inState('moved.swap'));
  renameSync(inFolder('unmounted.away'), inFolder('unmounted.raw'));
  await locker.stop();
  for (const name of ['moved', 'unmounted', 'locked']) {
    await untilOk(name);
    expect(pages.equals(await (await connect(daemon.nbd, name)).read(0, pages.length))).toBe(true);
  }
  expect((await daemon.device('unmounted')).size).toBe(2 ** 21);
});

it('opens a mended state file on retry', async () => {
  writeFileSync(inState('devices/damaged.saved'), wholeFile);
  expect(await cli.text('retry', 'damaged')).toBe('damaged takes clients\n');
  expect(await daemon.holds('damaged', 0, pages)).toBe(true);
  expect(await daemon.call('POST', '/v1/devices/damaged/retry')).toMatchObject({ state: 'ok', storedPages: 64 });
});

it('resets or removes a device, but asks first', async () => {
  for (const command of [['reset'], ['devices', 'remove']])
    expect(await cli.run(...command, 'deleted')).toMatchObject(failure(2, /whatever is saved .*--yes/));
  await cli.text('reset', 'deleted', '--yes');
  expect(await daemon.holds('deleted', 0, zeros)).toBe(true);
  await daemon.store('deleted', 0, pages);
  expect(await daemon.call('POST', '/v1/devices/deleted/writeback')).toMatchObject({ writtenPages: 64 });

  await cli.text('devices', 'remove', 'unwanted', '--yes');
  await cli.text('devices', 'remove', 'unmounted', '--force');
  rmSync(inFolder('unmounted.raw'));
  writeFileSync(inState('made.raw'), pages);
  await cli.text('devices', 'create', 'made', '--backing', 'image', '--backing-path', 'made.raw');
  await cli.text('devices', 'remove', 'made');
  const left = readdirSync(daemon.stateDir, { recursive: true });
  expect(left.filter((name) => /unwanted|unmounted|made/.test(name)).sort()).toEqual([
    'devices/unmounted.size',
    'made.raw',
  ]);

  await tenant.stop();
  daemon = await daemon.restart();
  tenant = await busyTenant(daemon);
  expect(await daemon.call('GET', '/healthz')).toEqual({ status: 'ok', devices: [] });
  expect(await daemon.holds('deleted', 0, pages)).toBe(true);
});
