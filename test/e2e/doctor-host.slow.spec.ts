// The doctor's findings about the host. Each host is a mount namespace of its own, so nothing outlives the test.
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { launch } from '../support/cli.js';
import { cleanUp, Daemon, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { codesOf, finding, findingsOf, follow, gone } from '../support/doctor.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';

jest.setTimeout(180_000);

const asUser = ['unshare', '--map-user=1000', '--map-group=1000'];
const canMount = await run('unshare', [
  '--mount',
  'sh',
  '-c',
  `mount -t tmpfs none /run && ${asUser.join(' ')} true`,
]).then(
  () => true,
  () => false,
);
const onHost = canMount ? it : it.skip;

let holder;
afterEach(() => {
  holder?.child.kill();
  return cleanUp();
});

async function newHost(script) {
  holder = launch('unshare', ['--mount', 'sh', '-ec', `${script}\necho mounted; exec cat`], { timeout: 180_000 });
  await until(() => holder.output().stdout.includes('mounted'));
  const prefix = ['nsenter', `--target=${holder.child.pid}`, '--mount'];
  const outside = (path) => `/proc/${holder.child.pid}/root${path}`;
  return {
    prefix,
    outside,
    shell: (command) => run(prefix[0], [...prefix.slice(1), 'sh', '-ec', command]),
    write(path, text = '') {
      mkdirSync(dirname(outside(path)), { recursive: true });
      writeFileSync(outside(path), text);
    },
  };
}

onHost('tells of a small /dev/shm, a missing library and a low limit on the cgroup', async () => {
  const [library] = /\S*\/libzstd\.so\.1$/m.exec(await run('/sbin/ldconfig', ['-p']));
  const host = await newHost(`
    mount -t tmpfs -o size=64m none /dev/shm
    mount -t tmpfs none /sys/fs/cgroup
    mount --bind /dev/null ${library}`);
  const daemon = await startDaemon({ pool: { maxSize: '256M' } }, { prefix: host.prefix });
  expect(await codesOf(daemon)).toEqual(['no_shared_memory', 'no_libzstd']);
  await host.shell(`mount -o remount,size=512m /dev/shm; umount ${library}`);
  await follow(daemon, await finding(daemon, 'no_shared_memory'));
  expect(await codesOf(daemon)).toEqual([]);

  await host.shell('mount -o remount,size=128m /dev/shm');
  await follow(daemon, await finding(daemon, 'shared_memory_small'));

  await daemon.call('PATCH', '/v1/pool', { maxSize: '1G', keepFree: 0 });
  // The kernel's files, as a cgroup v2 with a limit has them.
  host.write('/sys/fs/cgroup/memory.current', '0');
  host.write('/sys/fs/cgroup/memory.max', String(2 ** 30));
  expect((await finding(daemon, 'memory_limit')).problem).toContain('the cgroup /sys/fs/cgroup allows 1G');
  host.write('/sys/fs/cgroup/memory.max', String(2 ** 31));
  await gone(daemon, 'memory_limit');
});

onHost('tells of a state folder in RAM, with no room for a full pool and then none at all', async () => {
  const folder = scratchFolder();
  const host = await newHost(`mkdir ${folder}/state; mount -t tmpfs -o size=32m none ${folder}/state`);
  const config = { pool: { maxSize: '64M' }, devices: [{ name: 'a', size: '64M' }] };
  const starting = new Daemon(config, { folder, prefix: host.prefix });
  const daemon = await Object.assign(starting, { stateDir: host.outside(`${folder}/state`) }).ready();
  expect(await codesOf(daemon)).toEqual(['state_folder_in_ram', 'no_room_for_full_pool']);
  const [, maxSize] = /--max-size (\S+)/.exec((await finding(daemon, 'no_room_for_full_pool')).remedy);
  await daemon.call('PATCH', '/v1/pool', { maxSize });
  expect(await codesOf(daemon)).toEqual(['state_folder_in_ram']);

  for (const index of [0, 512]) await daemon.store('a', index, makePages(index, 512, 'noise'));
  host.write(`${folder}/state/hog`, Buffer.alloc(30 * 2 ** 20));
  await finding(daemon, 'no_room_to_save');
  expect(await codesOf(daemon)).toEqual(['no_room_to_save', 'state_folder_in_ram']);
  rmSync(join(daemon.stateDir, 'hog'));
  await gone(daemon, 'no_room_to_save');

  await daemon.stop();
  await host.shell(`cp -a ${folder}/state ${folder}/moved`);
  const moved = new Daemon({ ...config, stateDir: './moved' }, { folder, prefix: host.prefix });
  await Object.assign(moved, { stateDir: join(folder, 'moved') }).ready();
  expect(await findingsOf(moved)).toEqual([]);
  await moved.stop();
});

onHost("tells when systemd's files say that it will delete the shared memory", async () => {
  const host = await newHost(`
    for folder in /run /var/lib /dev/shm; do mount -t tmpfs none $folder; done
    for folder in /etc/systemd /usr/lib/systemd; do [ ! -d $folder ] || mount -t tmpfs none $folder; done`);
  const daemon = await startDaemon({ pool: { maxSize: '64M' } }, { prefix: [...host.prefix, ...asUser] });
  host.write('/run/systemd/users/1000', 'NAME=guest\nSTATE=active\n');
  expect(await codesOf(daemon)).toEqual([]);
  host.write('/run/systemd/system/other.service');
  expect((await finding(daemon, 'logout_removes_ipc')).remedy).toContain('`loginctl enable-linger guest`');
  host.write('/run/systemd/logind.conf', '[Login]\n#RemoveIPC=yes\nRemoveIPC=no\n');
  expect(await codesOf(daemon)).toEqual([]);
  host.write('/run/systemd/logind.conf.d/50-clean.conf', '[Login]\nRemoveIPC = true\n');
  expect(await codesOf(daemon)).toEqual(['logout_removes_ipc']);
  host.write('/var/lib/systemd/linger/guest');
  expect(await codesOf(daemon)).toEqual([]);

  const membership = `/proc/${daemon.process.pid}/cgroup`;
  host.write('/run/cgroup', readFileSync(membership, 'utf8').replace(/^0::.*/m, '0::/system.slice/swap.service'));
  await host.shell(`mount --bind /run/cgroup ${membership}`);
  host.write('/run/systemd/system/swap.service', '[Service]\nRemoveIPC=yes\n');
  expect((await finding(daemon, 'unit_removes_ipc')).remedy).toContain(
    'RemoveIPC=no with `systemctl edit swap.service`',
  );
  host.write('/run/systemd/system/swap.service.d/override.conf', '[Service]\nRemoveIPC=no\n');
  expect(await codesOf(daemon)).toEqual([]);
});

it('tells that native calls are off', async () => {
  const daemon = await startDaemon({}, { env: { ZSWAPD_NATIVE: 'off' } });
  expect(await findingsOf(daemon)).toMatchObject([
    { code: 'no_shared_memory', remedy: expect.stringContaining('native calls') },
    { code: 'no_native_calls', remedy: expect.stringContaining('Unset ZSWAPD_NATIVE') },
  ]);
});
