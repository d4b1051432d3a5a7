import { Option, type Command } from 'commander';
import type { DeviceChange, NewDevice } from '#client';
import { collect, defaultCommand, demandChange, examples } from '../invocation/arguments.js';
import { connect } from '../invocation/find-daemon.js';
import { contentsOf, dataBytesOf, deviceDetails, deviceList } from '../reports/device-report.js';
import { confirm } from '../terminal/confirm.js';
import { print } from '../terminal/output.js';

/** `false` comes from a flag's --no- form. */
interface SocketOptions {
  readonly nbdSocket?: string | false;
  readonly vhostUserSocket?: string | false;
  readonly socketMode?: string;
}

interface CreateOptions extends Omit<NewDevice, 'name' | 'backing'>, SocketOptions {
  readonly backing?: string;
  readonly backingPath?: string;
  readonly backingMaxSize?: string;
  readonly backingNodes?: string[];
  readonly backingCluster?: boolean;
}

export interface DestroyOptions {
  readonly yes?: boolean;
  readonly force?: boolean;
}

export function addDevices(program: Command): void {
  const devices = program
    .command('devices')
    .description('list, show, create, set or remove devices')
    .addHelpText('after', examples('devices', 'devices create vm1 --size 4G --backing swapfile', 'devices show vm1'));
  defaultCommand(devices, 'list')
    .description('list the devices (the default)')
    .action(async (_, command: Command) => print(command, await (await connect(command)).devices(), deviceList));
  devices
    .command('show <name>')
    .description("show a device's settings and figures")
    .action(async (name: string, _, command: Command) => {
      print(command, await (await connect(command)).device(name), deviceDetails);
    });
  addCreate(devices);
  const set = devices
    .command('set <name>')
    .description("change a device's limits or sockets, or make it larger")
    .option('--size <size>', 'a larger capacity; clients go on meanwhile');
  addSockets(addLimits(set))
    .option('--no-nbd-socket', 'remove that socket; its clients go on until they leave')
    .option('--no-vhost-user-socket', 'the same')
    .option('--reset-peak', 'start measuring the peak of its RAM anew')
    .addHelpText(
      'after',
      examples('devices set vm1 --mem-limit 512M', 'devices set vm1 --size 8G --nbd-socket vm1.nbd'),
    )
    .action(async (name: string, options: DeviceChange & SocketOptions, command: Command) => {
      demandChange(command);
      print(command, await (await connect(command)).configureDevice(name, withSockets(options)), deviceDetails);
    });
  addDestroyOptions(devices.command('remove <name>'))
    .description('remove a device with its pages; an image stays')
    .action(removeDevice);
}

export function addDestroyOptions(command: Command): Command {
  return command.option('-y, --yes', 'do not ask').option('--force', 'drop the clients that have it open');
}

function addLimits(command: Command): Command {
  return command
    .option('--cgroup <path>', 'who pays for its pages')
    .option('--mem-limit <size>', 'the most RAM that it may take, or max')
    .option('--writeback-budget <size>', 'how much may go to the backing store, or max')
    .option('--writeback-budget-daily <on|off>', 'refill that budget every day')
    .option('--idle-writeback-age <time>', 'write back pages that were unused for this long, or never')
    .option('--after-crash <refuse|reset|resetAfterReboot>', 'what it does when a crash has lost its pages');
}

function addSockets(command: Command): Command {
  return command
    .option('--nbd-socket <file>', "a socket for this device alone, inside the daemon's socketDir or state folder")
    .option('--vhost-user-socket <file>', 'the same, for vhost-user')
    .option('--socket-mode <mode>', 'their permissions, such as 0660');
}

/** Puts the flags for sockets as the daemon takes them. */
function withSockets<T extends SocketOptions>(
  options: T,
): Omit<T, keyof SocketOptions> & Pick<DeviceChange, 'sockets'> {
  const { nbdSocket, vhostUserSocket, socketMode: mode, ...rest } = options;
  const [nbd, vhostUser] = [nbdSocket, vhostUserSocket].map((path) => (path === false ? null : path));
  const sockets = { nbd, vhostUser, mode };
  return Object.values(sockets).some((value) => value !== undefined) ? { ...rest, sockets } : rest;
}

function addCreate(devices: Command): void {
  const create = devices
    .command('create <name>')
    .description('make a device')
    .option('--size <size>', 'its capacity; an image that exists brings its own')
    .addOption(new Option('--backing <type>', 'default: RAM alone').choices(['swapfile', 'image', 'redis']))
    .option('--backing-path <file>', "the swapfile or image, inside the daemon's state folder")
    .option('--backing-max-size <size>', 'the most that the swapfile may take')
    .option('--backing-nodes <host:port>', 'a Redis node, also as a URL or unix:PATH; may be repeated', collect)
    .option('--backing-cluster', 'the nodes are a Redis Cluster');
  addSockets(addLimits(create))
    .addHelpText('after', examples('devices create vm1 --size 4G --backing swapfile --cgroup /vms'))
    .action(async (name: string, options: CreateOptions, command: Command) => {
      const { backing: type, backingPath, backingMaxSize, backingNodes, backingCluster, ...rest } = options;
      const keys = { type, path: backingPath, maxSize: backingMaxSize, nodes: backingNodes, cluster: backingCluster };
      const backing = Object.values(keys).some(Boolean) ? { ...keys, type: type ?? impliedType(options) } : undefined;
      const device = await (await connect(command)).createDevice({ ...withSockets(rest), name, backing } as NewDevice);
      print(command, device, deviceDetails);
    });
}

function impliedType({ backingNodes, backingCluster }: CreateOptions): string {
  return (backingNodes ?? backingCluster) ? 'redis' : 'swapfile';
}

export async function removeDevice(name: string, { yes, force }: DestroyOptions, command: Command): Promise<void> {
  const client = await connect(command);
  const device = await client.device(name);
  const losesData = (dataBytesOf(device) > 0 || device.state === 'unavailable') && device.backing?.type !== 'image';
  if (losesData && !yes) await confirm(`This deletes ${name} and ${contentsOf(device)} on it`);
  await client.removeDevice(name, { force });
  print(command, { removed: name }, () => `Removed ${name}`);
}
