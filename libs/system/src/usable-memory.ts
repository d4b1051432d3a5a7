// How much the machine, the process's cgroups and its resource limits allow it.
import { readFileSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { codeOf } from './errors.js';

/** As /proc/PID/limits names them. */
export type Resource = 'file size' | 'address space' | 'cpu time' | 'data size' | 'file size' | 'open files';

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

/** A limit applies to a cgroup's whole subtree, so those of all ancestors count. */
function cgroupLimits(root: string): number[] {
  const memberships = textOf(join(root, 'proc/self/cgroup'));
  const v2 = lineage(join(root, 'sys/fs/cgroup'), /^0::(.*)/m.exec(memberships)?.[1]);
  const v1 = lineage(join(root, 'sys/fs/cgroup/memory'), /^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)/m.exec(memberships)?.[1]);
  return [
    // Above memory.high the kernel stalls the process until it has shrunk, which a pool never does.
    ...v2.flatMap((folder) => [limitIn(join(folder, 'memory.max')), limitIn(join(folder, 'memory.high'))]),
    ...v1.map((folder) => limitIn(join(folder, 'memory.limit_in_bytes'))),
    // This one covers the ancestors that a container cannot see.
    ...v1.map((folder) => limitIn(join(folder, 'memory.stat'), /^hierarchical_memory_limit (\d+)/m)),
  ];
}

/** The folders from the mount down to the cgroup. In a container the mount may be the cgroup, and the rest absent. */
function lineage(mount: string, path: string | undefined): string[] {
  const names = path?.split('/') ?? [];
  return names.map((_, depth) => join(mount, ...names.slice(0, depth + 1)));
}

function limitIn(path: string, pattern = /^(\d+)/): number {
  return Number(pattern.exec(textOf(path))?.[1] ?? Infinity);
}

function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    // Without a descriptor the file may well hold a limit, and must not count as absent.
    if (codeOf(error) === 'EMFILE' || codeOf(error) === 'ENFILE') throw error;
    return '';
  }
}
