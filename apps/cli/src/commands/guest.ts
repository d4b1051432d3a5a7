import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Option, type Command } from 'commander';
import { ZswapClientError, type DeviceView, type NewDevice, type ZswapClient } from '#client';
import { COMMAND, formatSize } from '#daemon';
import { shellWord } from '#system/shell-word';
import { guestCommands, libvirtXml, qemuOptions, type GuestDisk } from '../guests/guest-setup.js';
import { examples, sizeArgument } from '../invocation/arguments.js';
import { Exit, Failure } from '../invocation/failure.js';
import { connect } from '../invocation/find-daemon.js';
import { print } from '../terminal/output.js';
import { addDestroyOptions, removeDevice, type DestroyOptions } from './devices.js';

const PARTS = ['qemu', 'libvirt', 'guest'] as const;
const DEFAULT_MEMORY_BYTES = 4 * 2 ** 30;

interface ShowOptions {
  readonly vhostUser?: boolean;
  readonly memory?: number;
  readonly only?: (typeof PARTS)[number];
}

interface AddOptions extends ShowOptions, Pick<NewDevice, 'cgroup' | 'afterCrash'> {
  readonly size: string;
  readonly zswapMax?: string;
  readonly backing: 'swapfile' | 'none';
  readonly socketMode: string;
}

const ownCgroupOf = (name: string): string => `/vms/${name}`;

export function addGuest(program: Command): void {
  const guest = program
    .command('guest')
    .description('give a virtual machine swap, and print what to paste')
    .addHelpText('after', examples('guest add web --size 2G --zswap-max 256M', 'guest show web --only libvirt'));
  const add = guest
    .command('add <name>')
    .description("make a guest's cgroup, device and socket")
    .requiredOption('--size <size>', 'how much swap it gets')
    .option('--zswap-max <size>', 'the most compressed bytes that it may hold in RAM')
    .option('--cgroup <path>', 'default: /vms/NAME')
    .addOption(new Option('--backing <type>', 'where the rest goes').choices(['swapfile', 'none']).default('swapfile'))
    .option('--after-crash <refuse|reset|resetAfterReboot>', 'what the device does when a crash has lost its pages')
    .option('--socket-mode <mode>', "the socket's permissions", '0660');
  addShowOptions(add).action(async (name: string, options: AddOptions, command: Command) => {
    await show(await make(await connect(command), name, options), options, command);
  });
  addShowOptions(guest.command('show <name>'))
    .description('print what to paste, for any device that has a socket')
    .action(async (name: string, options: ShowOptions, command: Command) => {
      await show(await (await connect(command)).device(name), options, command);
    });
  addDestroyOptions(guest.command('remove <name>'))
    .description('remove its device with the pages and sockets, and /vms/NAME unless that is in use')
    .action(async (name: string, options: DestroyOptions, command: Command) => {
      await removeDevice(name, options, command);
      await unless(['not_found', 'in_use'], (await connect(command)).removeCgroup(ownCgroupOf(name)));
    });
}

function addShowOptions(command: Command): Command {
  return command
    .option('--vhost-user', 'use vhost-user, not NBD')
    .option(
      '--memory <size>',
      "the guest's RAM, which QEMU's arguments for vhost-user name (default: 4G)",
      sizeArgument,
    )
    .addOption(new Option('--only <part>', 'print one part, with no heading').choices(PARTS));
}

/** Gives `undefined` for a failure with one of these reasons. */
async function unless<T>(reasons: readonly string[], call: Promise<T>): Promise<T | undefined> {
  return call.catch((error: unknown) => {
    if (error instanceof ZswapClientError && reasons.includes(error.reason)) return undefined;
    throw error;
  });
}

/** If the device cannot be made, the cgroup is put back as it was. */
async function make(client: ZswapClient, name: string, options: AddOptions): Promise<DeviceView> {
  const { size, zswapMax, afterCrash, cgroup = ownCgroupOf(name), socketMode: mode } = options;
  if (await unless(['not_found'], client.device(name)))
    throw new Failure(Exit.failed, `There is a device ${name} already; see "${COMMAND} guest show ${name}"`);
  const before = await unless(['not_found'], client.cgroup(cgroup));
  const changesCgroup = !before || zswapMax !== undefined;
  if (changesCgroup) await client.setCgroup(cgroup, { zswapMax });

  const backing = options.backing === 'none' ? undefined : { type: options.backing };
  const sockets = options.vhostUser ? { vhostUser: `${name}.vhost`, mode } : { nbd: `${name}.nbd`, mode };
  try {
    return await client.createDevice({ name, size, cgroup, afterCrash, backing, sockets });
  } catch (error) {
    const undo = (): Promise<unknown> =>
      before ? client.setCgroup(cgroup, { zswapMax: before.zswapMax }) : client.removeCgroup(cgroup);
    if (changesCgroup) await undo().catch(() => undefined);
    throw error;
  }
}

function diskOf({ name, sockets: { nbd, vhostUser } }: DeviceView, wantsVhostUser = false): GuestDisk {
  if (nbd && !wantsVhostUser) return { name, transport: 'nbd', socket: nbd };
  if (vhostUser) return { name, transport: 'vhost-user', socket: vhostUser };
  const flag = wantsVhostUser ? `--vhost-user-socket ${name}.vhost` : `--nbd-socket ${name}.nbd`;
  throw new Failure(Exit.failed, `Device ${name} needs a socket first: ${COMMAND} devices set ${name} ${flag}`);
}

async function show(device: DeviceView, options: ShowOptions, command: Command): Promise<void> {
  const disk = diskOf(device, options.vhostUser);
  const pairs = qemuOptions(disk, options.memory ?? DEFAULT_MEMORY_BYTES);
  const parts = {
    qemu: pairs.map(([option, value]) => `${option} ${quotedValue(value)}`).join(' \\\n'),
    libvirt: libvirtXml(disk),
    guest: guestCommands(disk),
  };
  const memoryNote = disk.transport === 'vhost-user' ? '; the size must be that of -m (see --memory)' : '';
  print(command, { device, ...parts, qemu: pairs.flat() }, () =>
    options.only
      ? parts[options.only]
      : [
          `# ${device.name} has ${formatSize(device.size)} of swap in cgroup ${device.cgroup}, on ${disk.socket}`,
          `\n# Add to QEMU's arguments${memoryNote}:\n${parts.qemu}`,
          `\n# Or to libvirt's domain:\n${parts.libvirt}`,
          `\n# Then run in the guest, once, as root:\n${parts.guest}`,
        ],
  );
  await warnIfPrivate(dirname(disk.socket));
}

/** QEMU's values are full of commas, which a shell leaves alone. */
function quotedValue(value: string): string {
  const bare = value.replaceAll(',', '');
  return shellWord(bare) === bare ? value : shellWord(value);
}

async function warnIfPrivate(folder: string): Promise<void> {
  const mode = (await stat(folder).catch(() => undefined))?.mode;
  if (mode === undefined || (mode & 0o011) !== 0) return;
  const advice = 'If QEMU runs as another, name a folder that it can enter as socketDir in the config';
  process.stderr.write(`zswapd: Only the daemon's user can enter ${folder}. ${advice}\n`);
}
