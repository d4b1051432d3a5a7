// Finds this process's memory cgroups, and reads figures from the kernel's text files.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from './errors.js';

/**
 * For each version, the folders from the mount down to the process's cgroup, since a limit applies to a whole subtree.
 * In a container the mount may be the cgroup, and the rest absent.
 * @param root the folder that has proc and sys
 */
export function memoryCgroups(root: string): Record<'v1' | 'v2', string[]> {
  const memberships = textOf(join(root, 'proc/self/cgroup'));
  return {
    v1: lineage(join(root, 'sys/fs/cgroup/memory'), /^\d+:(?:\w+,)*memory(?:,\w+)*:(.*)/m.exec(memberships)?.[1]),
    v2: lineage(join(root, 'sys/fs/cgroup'), /^0::(.*)/m.exec(memberships)?.[1]),
  };
}

/** `Infinity` if the file is absent or has no number there. */
export function limitIn(path: string, pattern = /^(\d+)/): number {
  return Number(pattern.exec(textOf(path))?.[1] ?? Infinity);
}

/** Empty if the file is absent. */
export function textOf(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch (error) {
    // Without a descriptor the file may well hold a limit, and must not count as absent.
    if (codeOf(error) === 'EMFILE' || codeOf(error) === 'ENFILE') throw error;
    return '';
  }
}

function lineage(mount: string, path: string | undefined): string[] {
  const names = path?.split('/').filter((name) => name !== '');
  return names ? [mount, ...names.map((_, depth) => join(mount, ...names.slice(0, depth + 1)))] : [];
}
