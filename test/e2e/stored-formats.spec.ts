import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { cliWith } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon } from '../support/daemon.js';
import { folderWith, storedPages, VERSION_1 } from '../support/stored-pages.js';

const devices = [
  { name: 'swap', size: '1M', backing: { type: 'swapfile' } },
  { name: 'crashed', size: '1M' },
];
let daemon;

beforeAll(async () => (daemon = await startDaemon({ devices }, { folder: folderWith('state-folder') })));
afterAll(cleanUp);

it('opens a state folder of version 1 whole', async () => {
  expect(await daemon.call('GET', '/v1/devices')).toMatchObject([
    { name: 'swap', state: 'ok', storedPages: 2, backingPages: 4 },
    { name: 'crashed', state: 'lost' },
    { name: 'made', state: 'ok', cgroup: '/tenant' },
  ]);
  expect(await daemon.cgroup('/tenant')).toMatchObject({ zswapMax: 2 ** 20, stat: { zswapped: 3 * 4096 } });
  expect(await daemon.holds('swap', 0, storedPages('swap', 6))).toBe(true);
  expect(await daemon.holds('made', 0, storedPages('made', 3))).toBe(true);
});

it('finds a daemon by a daemon.json of version 1', async () => {
  const stateDir = scratchFolder();
  const whereabouts = readFileSync(join(VERSION_1, 'daemon.json'), 'utf8');
  writeFileSync(join(stateDir, 'daemon.json'), whereabouts.replace('29747', new URL(daemon.url).port));
  writeFileSync(join(stateDir, 'token'), `${daemon.token}\n`);
  expect(await cliWith({ ZSWAPD_STATE_DIR: stateDir }).json('devices', 'list')).toHaveLength(3);
});

it('opens settings with sockets and a size that were set over REST', async () => {
  const live = await startDaemon({ devices }, { folder: folderWith('live-state-folder') });
  expect(await live.call('GET', '/v1/devices')).toMatchObject([
    { name: 'swap', size: 2 ** 21, sockets: { nbd: join(live.stateDir, 'swap.nbd') } },
    { name: 'crashed' },
    { name: 'made', state: 'ok', sockets: { nbd: join(live.stateDir, 'made.nbd'), mode: '660' } },
  ]);
});
