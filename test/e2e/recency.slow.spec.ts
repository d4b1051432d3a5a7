import { mkdtempSync, rmSync } from 'node:fs';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { libc, PAGE_SIZE } from '#system';
import { cliWith } from '../support/cli.js';
import { cgroupRoute, cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const pages = makePages(1, 400, 'text');
const hottest = pages.subarray(0, 100 * PAGE_SIZE);
const withNative = libc ? it : it.skip;

let place;

jest.setTimeout(120_000);
beforeEach(() => void (place = mkdtempSync('/dev/shm/test-')));
afterEach(async () => {
  await cleanUp();
  rmSync(place, { recursive: true });
});

withNative('the pages that were read stay in RAM longest, after a stop, a restart in place and a kill', async () => {
  const names = ['stopped', 'restarted', 'killed'];
  const devices = names.map((name) => ({ name, size: '4M', cgroup: `/${name}`, backing: { type: 'swapfile' } }));
  const cgroups = names.map((name) => ({ path: `/${name}` }));
  let daemon = await startDaemon({ sharedMemory: place, cgroups, devices });
  const restarts = {
    stopped: async () => (daemon = await daemon.restart()),
    restarted: () =>
      cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir })
        .json('restart')
        .then(() => daemon.ready()),
    killed: async () => (daemon = await daemon.restart({ signal: 'SIGKILL' })),
  };
  for (const name of names) {
    await daemon.store(name, 0, pages);
    expect(await daemon.holds(name, 0, hottest)).toBe(true);
    await restarts[name]();
    const size = Math.floor((await daemon.device(name)).compressedBytes / 2);
    const { writtenPages } = await daemon.call('POST', `${cgroupRoute(`/${name}`)}/reclaim`, { size });
    expect(writtenPages).toBeGreaterThan(150);
    expect(await daemon.holds(name, 0, hottest)).toBe(true);
    expect([name, (await daemon.device(name)).bd_stat.bd_reads]).toEqual([name, 0]);
  }
});
