// Two front ends that have nothing in common. QEMU swaps through kills in guest-swap.spec.ts.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it } from '@jest/globals';
import { cliWith, launch, outputOf } from '../support/cli.js';
import { cleanUp, ROOT, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';
import { inMonitor } from '../support/qemu-monitor.js';
import { busyTenant } from '../support/tenants.js';

const timeout = 600_000;
const LAST_PAGE = Buffer.concat([Buffer.from('last\n')], 4096);
let guest;

afterEach(() => (guest?.child.kill(), cleanUp()));

it(
  'serves QEMU with the printed options through a pause, more memory, a reboot, growth, and a kill during a pause',
  async () => {
    let daemon = await startDaemon({ sharedMemory: '/dev/shm', devices: [{ name: 'busy', size: '4M' }] });
    const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
    const { qemu } = await cli.json('guest', 'add', 'web', '--size=64M', '--vhost-user', '--memory=160M');
    const monitorPath = join(daemon.folder, 'monitor');
    const options = [
      ...qemu,
      `-m slots=1,maxmem=1G -smp 2 -action reboot=reset -monitor unix:${monitorPath},server=on,wait=off`,
    ];
    const args = ['run', join(ROOT, 'tools/guest/busy-disk.sh'), '160'];
    guest = launch(join(ROOT, 'tools/guest.sh'), args, { env: { GUEST_OPTIONS: options.join(' ') }, timeout });
    const monitor = (command) => inMonitor(monitorPath, command);

    async function untilItWorks() {
      const trims = async () => (await daemon.metrics())['zswapd_vhost_user_requests_total{command="trim"}'];
      const goal = (await trims()) + 3;
      await until(async () => guest.child.exitCode !== null || (await trims()) > goal, timeout);
      expect([guest.child.exitCode, guest.output().stdout]).toEqual([null, '']);
    }
    await untilItWorks();
    const busy = await busyTenant(daemon);
    expect((await monitor('stop')).state).toBe('paused');
    await monitor('cont');
    await untilItWorks();
    await monitor('object_add memory-backend-memfd,id=more,size=128M,share=on\ndevice_add pc-dimm,memdev=more');
    expect((await monitor('info memory-devices')).output).toContain('/objects/more');
    expect((await monitor('migrate exec:true')).output).toMatch(/Migration disabled/);
    await untilItWorks();
    await monitor('system_reset');
    await untilItWorks();
    await cli.text('devices', 'set', 'web', '--size=96M');
    // The guest writes to the last page that it knows of.
    await until(
      async () => (await daemon.holds('web', 96 * 256 - 1, LAST_PAGE)) || guest.child.exitCode !== null,
      120_000,
    );
    await busy.stop();
    expect(daemon.output).not.toMatch(/Dropped a vhost-user client|broke its/);

    // QEMU 7.2 overlooks the first kill, and then needs a pause after the second.
    for (const isPaused of [true, false]) {
      if (isPaused) await monitor('stop');
      daemon = await daemon.restart({ signal: 'SIGKILL' });
      await until(async () => (await daemon.device('web')).connections === 1);
      await monitor('stop\ncont');
      await untilItWorks();
    }
    await daemon.store('web', 0, Buffer.alloc(4096, 'done\n'));
    expect(await outputOf(guest)).toBe('zswapd-web has 2 queues and 96 MiB\n');
  },
  timeout,
);

it(
  'gives user-mode Linux its swap back intact',
  async () => {
    const sockets = (name) => ({ vhostUser: `${name}.vhost`, allowUnsafeMemory: true });
    const daemon = await startDaemon({
      pool: { maxSize: '8M' },
      devices: [
        { name: 'pages', size: '64M', backing: { type: 'image', path: 'pages.raw' }, sockets: sockets('pages') },
        { name: 'swap', size: '128M', backing: { type: 'swapfile' }, sockets: sockets('swap') },
      ],
    });
    const folios = [1, 2, 3].map((seed) => makePages(seed, 512));
    for (let index = 0; index < 32; index++) await daemon.store('pages', 512 * index, folios[index % 3]);

    const root = join(daemon.folder, 'root');
    for (const name of ['bin', 'dev', 'mnt', 'modules', 'proc', 'sys'])
      mkdirSync(join(root, name), { recursive: true });
    // It has no second serial port for the reports.
    const init = readFileSync(join(ROOT, 'tools/guest/init.sh'), 'utf8').replace('/dev/ttyS1', '/dev/console');
    writeFileSync(join(root, 'init'), init, { mode: 0o755 });
    const pack = `cp /bin/busybox bin && cp "$0" scenario && cp /usr/lib/uml/modules/*/kernel/drivers/block/virtio_blk.ko modules &&
      find . | cpio --create --format=newc --quiet >../initrd`;
    await run('sh', ['-c', pack, join(ROOT, 'tools/guest/swap.sh')], { cwd: root });

    const disks = ['pages', 'swap'].map((name) => `virtio_uml.device=${name}.vhost:2`);
    const args = ['mem=64M', 'initrd=initrd', 'con=null', 'con0=null,fd:1', `uml_dir=${daemon.folder}`, ...disks];
    // When it ends, it signals its whole process group.
    guest = launch('setsid', ['--wait', 'linux.uml', ...args], { cwd: daemon.folder, timeout });
    expect((await guest.ended).stdout).toMatch(/^intact/m);
    expect((await daemon.device('swap')).bd_stat.bd_reads).toBeGreaterThan(0);
  },
  timeout,
);
