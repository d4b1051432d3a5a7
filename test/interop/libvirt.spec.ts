// Debian's libvirt runs the XML of `zswapd guest`. Its driver is embedded in virsh, so the host needs no libvirtd.
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, it } from '@jest/globals';
import { cliWith, launch } from '../support/cli.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { busyTenant } from '../support/tenants.js';

/** As root, libvirt would want the host's own setup. */
const AS_USER = process.getuid() === 0 ? ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'] : [];

/** A boot sector that writes itself to the first sector of the disk's second page, and halts. */
const bootSector = Buffer.alloc(512);
bootSector.write(['31c0', '8ec0', 'bb007c', 'b80103', 'b90900', 'b600', 'cd13', 'f4', 'ebfd'].join(''), 'hex');
bootSector.write('55aa', 510, 'hex');
const [firstPage, emptyPage] = [Buffer.concat([bootSector], 4096), Buffer.alloc(4096)];

let daemon, virsh;

beforeAll(async () => {
  // The name needs escaping, in XML and in QEMU's options.
  daemon = await startDaemon({ socketDir: "a,b&'c", devices: [{ name: 'busy', size: '4M' }] });
  for (const folder of ['.', daemon.config.socketDir]) chmodSync(join(daemon.folder, folder), 0o755);
});
afterEach(async () => {
  virsh?.child.stdin.end('destroy a\n');
  await virsh?.ended;
  virsh = undefined;
});
afterAll(cleanUp);

it.each([
  ['nbd', []],
  ['vhostUser', ['--vhost-user']],
])(
  'starts a domain that reads and writes its device over %s',
  async (name, flags) => {
    const busy = await busyTenant(daemon);
    const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
    const xml = await cli.text('guest', 'add', name, '--size=64M', '--socket-mode=666', '--only=libvirt', ...flags);
    await daemon.store(name, 0, Buffer.concat([firstPage, emptyPage]));

    const root = join(daemon.folder, name);
    mkdirSync(join(root, 'etc'), { recursive: true });
    writeFileSync(join(root, 'etc/qemu.conf'), 'stdio_handler = "file"\n');
    const [inDomain, inDevices] = xml.split('<!-- In devices -->');
    const machine = `<name>a</name><memory unit='MiB'>32</memory><os><type arch='x86_64'>hvm</type></os>`;
    const domain = `<domain type='qemu'>${machine}${inDomain}<devices>${inDevices}</devices></domain>`;
    writeFileSync(join(root, 'domain.xml'), domain);
    for (const path of ['.', 'etc', 'etc/qemu.conf', 'domain.xml']) chmodSync(join(root, path), 0o777);

    const [command, ...args] = [...AS_USER, 'virsh', '--quiet', '--connect', `qemu:///embed?root=${root}`];
    virsh = launch(command, args, { env: { HOME: root }, cwd: root });
    virsh.child.stdin.write('create --validate domain.xml\n');
    const failure = () => /^error: .*/ms.exec(virsh.output().stderr)?.[0];
    await until(async () => failure() ?? (await daemon.holds(name, 1, firstPage)), 90_000);
    expect(failure()).toBeUndefined();
    expect((await daemon.device(name)).clients[name]).toBe(1);
    await busy.stop();
  },
  120_000,
);
