import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { Cgroup } from './cgroup.js';

/** What systemd makes of any name: it writes each other byte as an escape. */
const NAME = /^([\w@:+.-]|\\x[0-9a-f]{2})+$/i;
const MAX_NAME_LENGTH = 255;
/** The paths of all cgroups must fit in the header of a device's saved pages. */
const MAX_PATH_LENGTH = 2048;

/** Returns the path as `/a/b`. The slashes at its ends are optional. */
export function normalCgroupPath(path: string): string {
  const inner = path.replace(/^\/|\/$/g, '');
  const names = inner === '' ? [] : inner.split('/');
  const bad = names.find((name) => name.length > MAX_NAME_LENGTH || !NAME.test(name) || /^\.+$/.test(name));
  if (bad !== undefined) {
    const rule = `takes 1 to ${MAX_NAME_LENGTH} letters, digits, _ - . : @ + and escapes like \\x2d, and not dots alone`;
    throw new ZswapError('invalid_argument', `Each part of a cgroup's path ${rule}; ${JSON.stringify(bad)} does not`);
  }
  if (names.join('').length > MAX_PATH_LENGTH) {
    throw new ZswapError(
      'invalid_argument',
      `A cgroup's path takes at most ${MAX_PATH_LENGTH} characters and its slashes`,
    );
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
      parent.children.add(child);
      return child;
    }, this.get(path));
  }

  remove(cgroup: Cgroup): void {
    if (!cgroup.parent) throw new ZswapError('invalid_argument', 'The root cgroup cannot be removed');
    const [child] = cgroup.children;
    if (child) throw new ZswapError('in_use', `Cgroup ${cgroup.path} still has the child ${child.path}`);
    cgroup.parent.events.add(cgroup.events);
    cgroup.parent.children.delete(cgroup);
    cgroup.isRemoved = true;
    this.byPath.delete(cgroup.path);
  }
}

function parentPath(path: string): string {
  return path.slice(0, path.lastIndexOf('/')) || '/';
}
