import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { Cgroup } from './cgroup.js';

/** Returns the path as `/a/b`. The slashes at its ends are optional. */
export function normalCgroupPath(path: string): string {
  const inner = path.replace(/^\/|\/$/g, '');
  const names = inner === '' ? [] : inner.split('/');
  const bad = names.find((name) => !/^[\w@:+.-]{1,128}$/.test(name) || /^\.+$/.test(name));
  if (bad !== undefined) {
    const rule = 'takes 1 to 128 letters, digits and _ - . : @ +, and not dots alone';
    throw new ZswapError('invalid_argument', `Each part of a cgroup's path ${rule}; ${JSON.stringify(bad)} does not`);
  }
  if (names.length > LIMITS.cgroupDepth) {
    throw new ZswapError('limit_exceeded', `Cgroups nest at most ${LIMITS.cgroupDepth} deep, not ${names.length}`);
  }
  return `/${inner}`;
}

export class CgroupTree {
  readonly root = new Cgroup('/', undefined, 0);

  /** Parents come before their children. */
  private readonly byPath = new Map([['/', this.root]]);
  private nextSerial = 1;

  list(): Cgroup[] {
    return [...this.byPath.values()];
  }

  get(path: string): Cgroup {
    const cgroup = this.byPath.get(path) ?? this.byPath.get(normalCgroupPath(path));
    if (!cgroup) throw new ZswapError('not_found', `There is no cgroup ${normalCgroupPath(path)}`);
    return cgroup;
  }

  /** The cgroup, or else its nearest ancestor that exists. */
  nearest(path: string): Cgroup {
    return this.byPath.get(path) ?? this.nearest(parentPath(path));
  }

  /** Returns the cgroup, making it and its ancestors where they are missing. */
  ensure(rawPath: string): Cgroup {
    const missing: string[] = [];
    let path = normalCgroupPath(rawPath);
    for (; !this.byPath.has(path); path = parentPath(path)) missing.unshift(path);
    if (this.byPath.size + missing.length > LIMITS.cgroups) {
      throw new ZswapError('limit_exceeded', `There can be at most ${LIMITS.cgroups} cgroups`);
    }
    return missing.reduce((parent, childPath) => {
      const child = new Cgroup(childPath, parent, this.nextSerial++);
      this.byPath.set(childPath, child);
      return child;
    }, this.get(path));
  }

  remove(cgroup: Cgroup): void {
    if (!cgroup.parent) throw new ZswapError('invalid_argument', 'The root cgroup cannot be removed');
    const child = this.list().find(({ parent }) => parent === cgroup);
    if (child) throw new ZswapError('in_use', `Cgroup ${cgroup.path} still has the child ${child.path}`);
    cgroup.parent.events.add(cgroup.events);
    cgroup.isRemoved = true;
    this.byPath.delete(cgroup.path);
  }
}

function parentPath(path: string): string {
  return path.slice(0, path.lastIndexOf('/')) || '/';
}
