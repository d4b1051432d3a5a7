// How much the machine, the process's cgroups and its resource limits allow it.
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { limitIn, memoryCgroups } from './memory-cgroups.js';

/** As /proc/PID/limits names them. */
export type Resource = 'address space' | 'cpu time' | 'data size' | 'file size' | 'open files';

/** The soft limit that `ulimit` or systemd has set, or `Infinity`. */
export function resourceLimit(resource: Resource, root = '/'): number {
  return limitIn(join(root, 'proc/self/limits'), new RegExp(`^Max ${resource} +(\\d+)`, 'm'));
}

/**
 * The machine's RAM, or the lowest limit on this process's memory if that is less.
 * @param root the folder that has proc and sys
 */
export function usableMemoryBytes(root = '/'): number {
  const resourceLimits = [resourceLimit('address space', root), resourceLimit('data size', root)];
  return Math.min(totalmem(), ...resourceLimits, ...cgroupLimits(root));
}

function cgroupLimits(root: string): number[] {
  const { v1, v2 } = memoryCgroups(root);
  return [
    // Above memory.high the kernel stalls the process until it has shrunk.
    ...v2.flatMap((folder) => [limitIn(join(folder, 'memory.max')), limitIn(join(folder, 'memory.high'))]),
    ...v1.map((folder) => limitIn(join(folder, 'memory.limit_in_bytes'))),
    // This one covers the ancestors that a container cannot see.
    ...v1.map((folder) => limitIn(join(folder, 'memory.stat'), /^hierarchical_memory_limit (\d+)/m)),
  ];
}
