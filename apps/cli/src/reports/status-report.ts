import type { DeviceView, PoolView, StatsView } from '#client';
import { PAGE_BYTES } from '#client/internal';
import { formatSize } from '#daemon';
import { counted, formatPercent, formatRatio, table } from '../terminal/output.js';

export const COLUMN_HELP = `Columns:
  SIZE     the capacity, which costs nothing until it is used
  DATA     what is stored, uncompressed, in RAM and on disk together
  COMPR    what the part in RAM is compressed to
  RAM      the memory that this really takes, with the pool's gaps
  ON-DISK  the part of DATA that only the backing store has
  RATIO    (DATA - ON-DISK) / RAM`;

export interface Status {
  readonly stats: StatsView;
  readonly pool: PoolView;
  readonly devices: readonly DeviceView[];
}

type SizeFormat = (sizeBytes: number) => string;

export function statusLines(status: Status, isExact: boolean): string[] {
  const { stats, pool, devices } = status;
  const size = isExact ? String : formatSize;
  const notes = [
    ['pool', poolUse(pool, size)],
    ['MEMORY', pool.shortage ?? ''],
    ['pages', tierCounts(stats)],
    ['writeback', writebackNote(status, size)],
    ['recompression', recompressionNote(status, size)],
    ['dedup', pool.dedup || stats.dedup.savedPages > 0 ? dedupNote(stats, size) : ''],
    ['kept out of RAM', byReason(stats.refusals)],
    ['failed', byReason(stats.failedStores)],
    ['shared memory', sharedMemoryNote(stats, size)],
    ['process', `${size(stats.residentBytes)} resident, Node.js included`],
    ...devices.map(({ state, problem }) => [state.toUpperCase(), problem ?? '']),
  ];
  return [...deviceTable(status, size), '', ...table(notes.filter(([, note]) => note !== ''))];
}

export function poolUse({ poolBytes, maxSize, full, driver, compressor, pools }: PoolView, size: SizeFormat): string {
  const use = `${size(poolBytes)} of ${size(maxSize)} (${formatPercent(poolBytes, maxSize)}${full ? ', FULL' : ''})`;
  const draining = pools.length > 1 ? `; ${counted(pools.length - 1, 'older pool')} draining` : '';
  return `${use}, ${driver} with ${compressor}${draining}`;
}

/** The total is the sum of the rows above it, even if the daemon's figures moved between two requests. */
function deviceTable({ stats, devices }: Status, size: SizeFormat): string[] {
  const rowOf = (name: string, members: readonly DeviceView[], overheadBytes = 0): string[] => {
    const [inRam, onDisk] = [sum(members, 'storedPages') * PAGE_BYTES, sum(members, 'backingPages') * PAGE_BYTES];
    const ram = sum(members, 'poolBytes') + overheadBytes;
    const sizes = [sum(members, 'size'), inRam + onDisk, sum(members, 'compressedBytes'), ram, onDisk];
    return [name, ...sizes.map((sizeBytes) => size(sizeBytes)), formatRatio(inRam, ram)];
  };
  // Pool memory that no device answers for, such as blocks that a driver took in advance, counts as overhead too.
  const overheadBytes = stats.metadataBytes + Math.max(0, stats.poolBytes - sum(devices, 'poolBytes'));
  const rows = [
    ['NAME', 'SIZE', 'DATA', 'COMPR', 'RAM', 'ON-DISK', 'RATIO'],
    ...devices.map((device) => rowOf(device.name, [device])),
    ['(metadata)', '', '', '', size(overheadBytes)],
    rowOf('total', devices, overheadBytes),
  ];
  return table(rows, '<>>>>>>');
}

function sum(
  devices: readonly DeviceView[],
  figure: 'size' | 'storedPages' | 'backingPages' | 'compressedBytes' | 'poolBytes',
): number {
  return devices.reduce((total, device) => total + device[figure], 0);
}

export function tierCounts({ tiers }: Pick<DeviceView, 'tiers'>): string {
  const { hot, cold, sameFilled, shared, backing } = tiers;
  return `${hot} hot, ${cold} cold, ${sameFilled} same-filled, ${shared} shared, ${backing} on disk`;
}

function writebackNote({ stats: { counters, backingBytes }, devices }: Status, size: SizeFormat): string {
  if (devices.every(({ backing }) => !backing)) return 'no device has a backing store';
  const spent = devices.filter((device) => device.writebackBudgetLeftBytes === 0).map(({ name }) => name);
  return [
    `${counted(counters.written_back_pages, 'page')} written back, ${counted(counters.pswpin, 'page')} read from disk`,
    `backing stores take ${size(backingBytes)}`,
    ...(spent.length > 0 ? [`budget spent on ${spent.join(', ')}`] : []),
  ].join('; ');
}

function recompressionNote({ stats, pool }: Status, size: SizeFormat): string {
  const { recompressedPages, savedBytes, cpuSeconds } = stats.recompression;
  const done = `${counted(recompressedPages, 'page')}, saving ${size(savedBytes)} for ${cpuSeconds.toFixed(1)}s of CPU`;
  return `${recompressedPages > 0 ? done : 'none yet'}; ${recompressionPolicy(pool)}`;
}

export function recompressionPolicy({ recompression: { codecs, automatic, idleAge } }: PoolView): string {
  if (codecs.length === 0) return 'off';
  const chain = codecs.map(({ algo, level }) => `${algo} ${level}`).join(', ');
  return automatic ? `${chain} after ${idleAge}s idle` : `${chain} on command`;
}

/** A daemon of version 0.1 does not tell. */
function sharedMemoryNote({ sharedMemory }: Partial<StatsView>, size: SizeFormat): string {
  if (!sharedMemory) return '';
  const { path, sizeBytes, problem, waitingDevices } = sharedMemory;
  if (path === null && problem === null) return 'off; a crash loses the pages in RAM';
  const parts = [
    path && `${size(sizeBytes)} in ${path}`,
    problem && `AT RISK: ${problem}`,
    waitingDevices.length > 0 && `pages wait for ${waitingDevices.join(', ')}`,
  ];
  return parts.filter(Boolean).join('; ');
}

function dedupNote({ dedup }: StatsView, size: SizeFormat): string {
  return `${counted(dedup.savedPages, 'duplicate')}, saving ${size(dedup.savedBytes)} for ${size(dedup.indexBytes)} of index`;
}

function byReason(counts: Readonly<Record<string, number>>): string {
  const seen = Object.entries(counts).filter(([, count]) => count > 0);
  return seen.map(([reason, count]) => `${counted(count, 'store')} (${reason})`).join(', ');
}
