import type { DeviceView } from '#client';
import { Server, Zswapd } from '../support/servers.js';
import { Replayer, type Replayed } from './replay.js';
import { DEVICE_BYTES, type Trace } from './trace.js';

/** A pool's size, as a multiple of what zram with zstd needs for the trace at its fullest. */
export interface Pool {
  readonly label: string;
  readonly share: number;
  readonly hasSwapFile: boolean;
}

export const POOLS = {
  unlimited: { label: 'unlimited', share: Infinity, hasSwapFile: true },
  ram: { label: '1 × zram, RAM only', share: 1, hasSwapFile: false },
  tight: { label: '0.9 × zram, swap file', share: 0.9, hasSwapFile: true },
  small: { label: '0.5 × zram, swap file', share: 0.5, hasSwapFile: true },
} as const satisfies Record<string, Pool>;

export type PoolName = keyof typeof POOLS;

/** One replay, and what the server held at its end. */
export interface Run extends Replayed {
  readonly memoryBytes: number;
  readonly pagesInRam: number;
  readonly pagesOnDisk: number;
  readonly diskReads: number;
  readonly diskWrites: number;
  /** `memoryBytes` after `recompress` and `compact`, where that was asked for. */
  readonly coldBytes?: number;
}

export async function replayIntoZswapd(
  trace: Trace,
  pool: Pool,
  zramBytes: number,
  { root, thenRecompress }: { readonly root: string; readonly thenRecompress: boolean },
): Promise<Run> {
  const maxSize = Math.floor(Math.min(pool.share * zramBytes, 2 * DEVICE_BYTES));
  const backing = pool.hasSwapFile ? { type: 'swapfile' } : undefined;
  const devices = [{ name: 'swap0', size: DEVICE_BYTES, backing }];
  // Refused writes are counted, and need no line each.
  const server = await Zswapd.start({ pool: { maxSize }, devices, log: { level: 'error' } }, root);
  const client = new Replayer(server);
  const replayed = client.replay(trace);
  const memoryBytes = await server.reportedBytes();
  const device = JSON.parse(String(await server.send('GET', '/v1/devices/swap0'))) as DeviceView;
  const coldBytes = thenRecompress ? await server.coldBytes() : undefined;
  client.finish();
  await server.kill();
  const { storedPages: pagesInRam, backingPages: pagesOnDisk, bd_stat: disk } = device;
  return {
    ...replayed,
    memoryBytes,
    coldBytes,
    pagesInRam,
    pagesOnDisk,
    diskReads: disk.bd_reads,
    diskWrites: disk.bd_writes,
  };
}

export async function replayIntoNbdkit(trace: Trace): Promise<Run> {
  const server = await Server.nbdkit('zstd');
  const before = server.residentBytes;
  const client = new Replayer(server);
  const replayed = client.replay(trace);
  const memoryBytes = server.residentBytes - before;
  client.finish();
  await server.kill();
  return { ...replayed, memoryBytes, pagesInRam: trace.last.count, pagesOnDisk: 0, diskReads: 0, diskWrites: 0 };
}
