// What to paste so that a guest swaps to its device. docs/recipes.md gives the reasons for the options.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { serialOf } from '#daemon';
import { isOlder } from './versions.js';

const RULES_FILE = '70-zswapd.rules';
/** How long QEMU's NBD client waits for a daemon that is away. */
const PATIENCE_SECONDS = 120;

export type GuestTransport = 'nbd' | 'vhost-user';

export interface GuestDisk {
  /** The device's. */
  readonly name: string;
  readonly transport: GuestTransport;
  readonly socket: string;
}

/** Each option with its value. */
export function qemuOptions({ name, transport, socket }: GuestDisk, memoryBytes: number): [string, string][] {
  const path = socket.replaceAll(',', ',,');
  if (transport === 'vhost-user') {
    // The old spelling is deprecated from 9.2 on.
    const reconnect = isOlder('qemu', 9, 2) ? 'reconnect=1' : 'reconnect-ms=1000';
    return [
      ['-object', `memory-backend-memfd,id=ram,size=${Math.ceil(memoryBytes / 2 ** 20)}M,share=on`],
      ['-machine', 'memory-backend=ram'],
      ['-chardev', `socket,id=zswapd,path=${path},${reconnect}`],
      ['-device', 'vhost-user-blk-pci,chardev=zswapd'],
    ];
  }
  const waits = `reconnect-delay=${PATIENCE_SECONDS},open-timeout=${PATIENCE_SECONDS}`;
  return [
    [
      '-blockdev',
      `driver=nbd,node-name=zswapd,server.type=unix,server.path=${path},export=${name},discard=unmap,${waits}`,
    ],
    ['-device', `virtio-blk-pci,drive=zswapd,serial=${serialOf(name)},werror=report,rerror=stop`],
  ];
}

export function libvirtXml({ name, transport, socket }: GuestDisk): string {
  const path = socket.replace(/[&<'"]/g, (character) => `&#${character.charCodeAt(0)};`);
  if (transport === 'vhost-user') {
    return `<!-- In domain -->
<memoryBacking>
  <source type='memfd'/>
  <access mode='shared'/>
</memoryBacking>
<!-- In devices -->
<disk type='vhostuser' device='disk'>
  <driver name='qemu' type='raw'/>
  <source type='unix' path='${path}'>
    <reconnect enabled='yes' timeout='1'/>
  </source>
  <target dev='vdz' bus='virtio'/>
</disk>`;
  }
  const reconnect = `<reconnect delay='${PATIENCE_SECONDS}'/>`;
  return `<!-- In devices -->
<disk type='network' device='disk'>
  <driver name='qemu' type='raw' discard='unmap' error_policy='report' rerror_policy='stop'/>
  <source protocol='nbd' name='${name}'>
    <host transport='unix' socket='${path}'/>
    ${isOlder('libvirt', 9, 2) ? `<!-- From libvirt 9.2 on: ${reconnect} -->` : reconnect}
  </source>
  <target dev='vdz' bus='virtio'/>
  <serial>${serialOf(name)}</serial>
</disk>`;
}

/** Shell commands for root. A second run does no harm, since mkswap refuses swap that is in use. */
export function guestCommands({ name }: GuestDisk): string {
  const root = dirname(createRequire(import.meta.url).resolve('zswapd/package.json'));
  const rules = readFileSync(join(root, 'deploy/guest', RULES_FILE), 'utf8').match(/^[^#\n].*/gm) ?? [];
  const disk = `/dev/disk/by-id/virtio-${serialOf(name)}`;
  return `cat >/etc/udev/rules.d/${RULES_FILE} <<'EOF'
${rules.join('\n')}
EOF
udevadm control --reload
udevadm trigger --settle --subsystem-match=block
grep -qs '^${disk} ' /etc/fstab ||
  echo '${disk} none swap discard,nofail,x-systemd.makefs 0 0' >>/etc/fstab
mkswap ${disk} && swapon --discard ${disk}`;
}
