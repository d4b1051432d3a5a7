import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { cliWith } from '../support/cli.js';
import { cgroupRoute, cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { busyTenant } from '../support/tenants.js';

const SCOPE = String.raw`machine-qemu\x2d1\x2dweb.scope`;
const WEB = `/vms/${SCOPE}`;
const tree = scratchFolder();
const pages = makePages(1, 64, 'text');
let daemon;

function setLimits(folder, limits) {
  mkdirSync(join(tree, folder), { recursive: true });
  for (const [name, value] of Object.entries(limits))
    writeFileSync(join(tree, folder, `memory.zswap.${name}`), `${value}\n`);
}

beforeAll(async () => {
  setLimits('machine.slice', { max: 'max', writeback: 0 });
  setLimits(`machine.slice/group/${SCOPE}`, { max: 'max', writeback: 1 });
  setLimits('user.slice', { max: 2 ** 20, writeback: 0 });
  setLimits('user.slice/a', { max: 'max', writeback: 1 });
  daemon = await startDaemon({
    cgroups: [
      { path: WEB, follow: join(tree, 'machine.slice/group', SCOPE) },
      { path: '/users', follow: join(tree, 'user.slice') },
      { path: '/users/a', follow: join(tree, 'user.slice/a') },
    ],
    devices: [
      { name: 'web', size: '4M', cgroup: WEB, backing: { type: 'swapfile' } },
      { name: 'busy', size: '4M' },
    ],
  });
}, 120_000);
afterAll(cleanUp);

it('inherits writeback and the lowest limit from the folders above', async () => {
  const tenant = await busyTenant(daemon);
  await daemon.store('web', 0, pages);
  expect(await daemon.call('POST', '/v1/devices/web/writeback')).toMatchObject({ writtenPages: 0, skippedPages: 64 });
  expect(daemon.output).not.toContain('cannot follow');

  setLimits('machine.slice', { max: 2 ** 24, writeback: 1 });
  await until(
    async () => (await daemon.cgroup(WEB)).effectiveWriteback && (await daemon.cgroup(WEB)).zswapMax === 2 ** 24,
  );
  expect(await daemon.call('POST', '/v1/devices/web/writeback')).toMatchObject({ writtenPages: 64 });
  expect(await daemon.holds('web', 0, pages)).toBe(true);

  setLimits('machine.slice', { writeback: 0 });
  await until(async () => !(await daemon.cgroup(WEB)).effectiveWriteback);
  rmSync(join(tree, 'machine.slice'), { recursive: true });
  await until(() => /cannot follow .*machine.slice\/memory.zswap.writeback/.test(daemon.output));
  expect(await daemon.cgroup(WEB)).toMatchObject({ zswapMax: 2 ** 24, effectiveWriteback: false });
  await tenant.stop();
});

it('leaves a folder that a parent cgroup follows to that cgroup', async () => {
  expect(await daemon.cgroup('/users')).toMatchObject({ zswapMax: 2 ** 20, writeback: false });
  expect(await daemon.cgroup('/users/a')).toMatchObject({
    zswapMax: 'max',
    writeback: true,
    effectiveWriteback: false,
  });
});

it("takes systemd's escaped names over REST and on the command line, and shows them in the metrics", async () => {
  const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  const other = WEB.replace('web', 'db');
  expect(await cli.json('cgroups', 'set', other, '--zswap-max', '1M')).toMatchObject({ path: other });
  expect(await cli.text('cgroups')).toContain(`└─${SCOPE}`);
  await daemon.store('web', 100, pages, `?cgroup=${encodeURIComponent(other)}`);
  const label = `{cgroup="${other.replaceAll('\\', '\\\\')}"}`;
  expect((await daemon.metrics())[`zswapd_cgroup_zswapped_bytes${label}`]).toBe(pages.length);

  daemon = await daemon.restart();
  expect(await daemon.call('GET', cgroupRoute(other))).toMatchObject({ stat: { zswapped: pages.length } });
});
