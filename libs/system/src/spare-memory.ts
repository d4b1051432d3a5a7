// How much more memory this process could take just now, from the host and from each of its cgroups that has a limit.
import { join } from 'node:path';
import { limitIn, memoryCgroups, textOf } from './memory-cgroups.js';

export interface SpareMemory {
  /** The cgroup's folder. Absent for the host. */
  readonly cgroup?: string;
  readonly totalBytes: number;
  /** What is free, or is a cache that the kernel can drop. Beyond that it swaps or stalls the process. */
  readonly availableBytes: number;
  /** How much can be taken before the OOM killer acts. */
  readonly survivableBytes: number;
}

/**
 * Leaves out what cannot be read, as under a service manager that hides it.
 * @param root the folder that has proc and sys
 */
export function spareMemory(root = '/'): SpareMemory[] {
  const meminfo = textOf(join(root, 'proc/meminfo'));
  const [totalBytes, availableBytes, swapBytes] = ['MemTotal:', 'MemAvailable:', 'SwapFree:'].map(
    (name) => figureOf(meminfo, name) * 1024,
  );
  const freeSwapBytes = swapBytes || 0;
  const { v1, v2 } = memoryCgroups(root);
  return [
    { totalBytes, availableBytes, survivableBytes: availableBytes + freeSwapBytes },
    ...v2.flatMap((folder) => spareInV2(folder, freeSwapBytes)),
    ...v1.flatMap((folder) => spareInV1(folder, freeSwapBytes)),
  ].filter((spare) => Number.isFinite(spare.totalBytes + spare.availableBytes));
}

function spareInV2(cgroup: string, freeSwapBytes: number): SpareMemory[] {
  const [maxBytes, highBytes] = ['memory.max', 'memory.high'].map((name) => limitIn(join(cgroup, name)));
  const totalBytes = Math.min(maxBytes, highBytes);
  if (totalBytes === Infinity) return [];
  // `file` would include tmpfs, and so the pool itself. These lists do not.
  const cacheBytes = sumOf(textOf(join(cgroup, 'memory.stat')), ['active_file', 'inactive_file', 'slab_reclaimable']);
  const heldBytes = usageIn(join(cgroup, 'memory.current')) - cacheBytes;
  const swapLeftBytes = limitIn(join(cgroup, 'memory.swap.max')) - (usageIn(join(cgroup, 'memory.swap.current')) || 0);
  const survivableBytes = maxBytes - heldBytes + Math.max(0, Math.min(freeSwapBytes, swapLeftBytes));
  return [{ cgroup, totalBytes, availableBytes: totalBytes - heldBytes, survivableBytes }];
}

function spareInV1(cgroup: string, freeSwapBytes: number): SpareMemory[] {
  const stat = textOf(join(cgroup, 'memory.stat'));
  // It covers the ancestors that a container cannot see. Without a limit, it is a number near 2^63.
  const totalBytes = figureOf(stat, 'hierarchical_memory_limit');
  if (!Number.isSafeInteger(totalBytes)) return [];
  const cacheBytes = sumOf(stat, ['total_active_file', 'total_inactive_file']);
  const availableBytes = totalBytes - usageIn(join(cgroup, 'memory.usage_in_bytes')) + cacheBytes;
  // Version 1 limits memory and swap together.
  const swapLimitBytes = (figureOf(stat, 'hierarchical_memsw_limit') || Infinity) - totalBytes;
  const swapLeftBytes = swapLimitBytes - sumOf(stat, ['total_swap']);
  return [
    { cgroup, totalBytes, availableBytes, survivableBytes: availableBytes + Math.min(freeSwapBytes, swapLeftBytes) },
  ];
}

/** NaN if there is no such line. */
function figureOf(lines: string, name: string): number {
  return Number(new RegExp(`^${name} +(\\d+)`, 'm').exec(lines)?.[1]);
}

function sumOf(lines: string, names: readonly string[]): number {
  return names.reduce((sum, name) => sum + (figureOf(lines, name) || 0), 0);
}

/** NaN if there is no such file. */
function usageIn(path: string): number {
  return Number.parseInt(textOf(path), 10);
}
