// zram's commands on one device. Each resolves to a sentence about what it achieved.
import type { DeviceView } from '#client/api';
import type { RecompressionResult, WritebackResult } from '#zswap';
import { formatBytes, formatCount, formatNumber } from './format.js';
import type { Rest } from './rest.js';

export function routeOf(name: string): string {
  return `devices/${encodeURIComponent(name)}`;
}

export async function markIdle(rest: Rest, name: string): Promise<string> {
  const { markedPages } = await rest.post<{ markedPages: number }>(`${routeOf(name)}/idle`);
  return `Marked ${formatCount(markedPages, 'page')} idle. A page stays so until it is used.`;
}

export async function recompress(rest: Rest, name: string, type: string): Promise<string> {
  const result = await rest.post<RecompressionResult>(`${routeOf(name)}/recompress`, { type });
  if (result.examinedPages === 0) return 'No such page is left to recompress.';
  const pages = `${formatNumber(result.recompressedPages)} of ${formatCount(result.examinedPages, 'page')}`;
  return `Recompressed ${pages}, saving ${formatBytes(result.savedBytes)}.`;
}

export async function writeBack(rest: Rest, name: string, type: string): Promise<string> {
  const result = await rest.post<WritebackResult>(`${routeOf(name)}/writeback`, { type });
  if (result.writtenPages + result.skippedPages === 0) return 'No such page is in the pool.';
  const done = `Wrote back ${formatCount(result.writtenPages, 'page')}, freeing ${formatBytes(result.freedBytes)}.`;
  if (result.skippedPages === 0) return done;
  const cause = result.budgetSpent ? 'the writeback budget is spent' : 'their cgroup forbids writeback';
  return `${done} ${formatNumber(result.skippedPages)} stay in RAM: ${cause}.`;
}

export async function retry(rest: Rest, name: string): Promise<string> {
  const { problem } = await rest.post<DeviceView>(`${routeOf(name)}/retry`);
  return problem ?? 'The device is open to clients.';
}

export async function reset(rest: Rest, name: string, force: boolean): Promise<string> {
  const { storedPages, backingPages, state } = await rest.get<DeviceView>(routeOf(name));
  await rest.post(`${routeOf(name)}/reset`, { force });
  const pages = state === 'unavailable' ? 'the saved pages' : formatCount(storedPages + backingPages, 'page');
  return `Dropped ${pages}. The device is empty and open to clients.`;
}
