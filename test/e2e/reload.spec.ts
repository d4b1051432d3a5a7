import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { cgroupRoute, cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const pages = makePages(1, 64);
const [a, b] = ['a', 'b'].map((name) => ({ name, size: '4M', backing: { type: 'swapfile' } }));
const config = (edits = {}) => ({
  pool: { maxSize: '8M' },
  cgroups: [{ path: '/x', zswapMax: '4M' }],
  devices: [a, b],
  ...edits,
});
let daemon;

async function limits() {
  const { maxSize, driver } = await daemon.call('GET', '/v1/pool');
  return {
    maxSize,
    driver,
    zswapMax: (await daemon.cgroup('/x')).zswapMax,
    memLimit: (await daemon.device('a')).memLimit,
  };
}

beforeAll(async () => {
  daemon = await startDaemon(config());
  await daemon.store('a', 0, pages);
});
afterAll(cleanUp);

it('takes over changed limits, and lifts those that are gone', async () => {
  await daemon.reload({
    pool: { maxSize: '16M', driver: 'tlsf' },
    cgroups: [{ path: '/y' }],
    devices: [{ ...a, memLimit: '1M', cgroup: '/y' }, b],
  });
  expect(await limits()).toEqual({ maxSize: 2 ** 24, driver: 'tlsf', zswapMax: 'max', memLimit: 2 ** 20 });
  expect((await daemon.device('a')).cgroup).toBe('/y');
  await daemon.reload(config());
  expect(await limits()).toEqual({ maxSize: 2 ** 23, driver: 'zsmalloc', zswapMax: 2 ** 22, memLimit: 'max' });
  expect(await daemon.holds('a', 0, pages)).toBe(true);
});

it.each([
  ['cannot be parsed', '{ "pool": ', /config.json:1:/],
  [
    'has one bad key',
    config({ pool: { maxSize: '1M' }, cgroups: [{ path: '/x', zswapMax: 'G' }] }),
    /cgroups\[0\].zswapMax/,
  ],
])('changes nothing for a file that %s', async (_, contents, cause) => {
  const before = await limits();
  expect(await daemon.reload(contents)).toMatch(cause);
  expect(await limits()).toEqual(before);
});

it('lets the later of REST and the config win, key by key', async () => {
  await daemon.call('PATCH', '/v1/pool', { maxSize: '2M' });
  await daemon.call('PUT', cgroupRoute('/x'), { zswapMax: '1M' });
  await daemon.reload(config({ pool: { maxSize: '8M', driver: 'kvec' } }));
  expect(await limits()).toMatchObject({ maxSize: 2 ** 21, driver: 'kvec', zswapMax: 2 ** 20 });
  expect(await daemon.reload(config({ pool: { maxSize: '32M' } }))).toContain(
    'overrules what was set over REST: pool maxSize',
  );
  await daemon.reload(config());
  expect(await limits()).toMatchObject({ maxSize: 2 ** 23, zswapMax: 2 ** 20 });
});

it('does not refill a writeback budget that is the same', async () => {
  const budgeted = config({ devices: [{ ...a, writebackBudget: '40K' }, b] });
  await daemon.reload(budgeted);
  await daemon.call('POST', '/v1/devices/a/writeback');
  await daemon.reload(budgeted);
  expect((await daemon.device('a')).writebackBudgetLeftBytes).toBe(0);
});

it('says what has to wait for a restart', async () => {
  const log = await daemon.reload(config({ nbd: { maxConnections: 5 }, devices: [{ ...a, size: '2M' }] }));
  expect(log).toMatch(/wait for a restart: nbd; a smaller size for device a, .*; removing device b/);
  expect(await daemon.call('GET', '/v1/devices')).toMatchObject([{ size: 2 ** 22 }, { name: 'b' }]);
});

it('keeps a device that REST made anew when the config edits the limits of the old one', async () => {
  await daemon.call('DELETE', '/v1/devices/b');
  await daemon.call('POST', '/v1/devices', { name: 'b', size: '1M' });
  await daemon.reload(config({ devices: [a, { ...b, memLimit: '1M' }] }));
  expect(await daemon.device('b')).toMatchObject({ size: 2 ** 20, backing: null });
});
