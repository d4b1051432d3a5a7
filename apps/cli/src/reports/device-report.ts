import type { DeviceView } from '#client';
import { PAGE_BYTES } from '#client/internal';
import { formatSize } from '#daemon';
import { formatLimit, table } from '../terminal/output.js';
import { tierCounts } from './status-report.js';

export function dataBytesOf({ storedPages, backingPages }: DeviceView): number {
  return (storedPages + backingPages) * PAGE_BYTES;
}

/** For a question before it is erased. An unavailable device cannot tell how much it holds. */
export function contentsOf(device: DeviceView): string {
  return device.state === 'unavailable' ? 'whatever is saved' : `the ${formatSize(dataBytesOf(device))}`;
}

export function refusesClients({ state }: DeviceView): boolean {
  return state === 'lost' || state === 'unavailable';
}

export function deviceList(devices: readonly DeviceView[]): string[] {
  const rows = devices.map((device) => [
    device.name,
    ...[device.size, dataBytesOf(device), device.poolBytes, device.memLimit].map(formatLimit),
    String(device.connections),
    device.cgroup,
    device.backing?.type ?? '-',
    device.state,
  ]);
  return table([['NAME', 'SIZE', 'DATA', 'RAM', 'LIMIT', 'CLIENTS', 'CGROUP', 'BACKING', 'STATE'], ...rows], '<>>>>>');
}

function encryptionOf({ backing, encryption }: DeviceView): string {
  if (encryption?.hasPlainRemains) return 'on, but plain data is left from before; "encrypt" ends that';
  return backing?.type === 'image' ? 'saved pages only; an image stays plain' : 'on';
}

export function deviceDetails(device: DeviceView): string[] {
  const { backing, idleWritebackAge: age, writebackBudgetLeftBytes: leftBytes } = device;
  const daily = device.writebackBudgetDaily ? ' a day' : '';
  const left = leftBytes === null ? '' : `${daily}, ${formatSize(leftBytes)} left`;
  const [peak, limit] = [device.mm_stat.mem_used_max, device.memLimit].map(formatLimit);
  // A daemon from before an upgrade may not know of sockets.
  const { nbd, vhostUser } = device.sockets ?? {};
  return table([
    ['name', device.name],
    ['state', device.problem ? `${device.state}: ${device.problem}` : device.state],
    ['size', formatSize(device.size)],
    ['data', formatSize(dataBytesOf(device))],
    ['pages', tierCounts(device)],
    ['RAM', `${formatSize(device.poolBytes)} (peak ${peak}, limit ${limit})`],
    ['cgroup', device.cgroup],
    [
      'backing',
      backing ? `${backing.type} ${backing.path ?? backing.nodes}, ${formatSize(device.backingBytes)}` : 'none',
    ],
    ...(device.encryption ? [['encryption', encryptionOf(device)]] : []),
    ['writeback budget', `${formatLimit(device.writebackBudget)}${left}`],
    ['idle writeback', age === 'never' ? age : `after ${age}s`],
    ['after a crash', device.afterCrash],
    ['clients', String(device.connections)],
    ...(nbd ? [['NBD', nbd]] : []),
    ...(vhostUser ? [['vhost-user', `${vhostUser}, ${device.clients.vhostUser > 0 ? 'in use' : 'free'}`]] : []),
  ]);
}
