import type { Cgroup } from '../cgroups/cgroup.js';
import type { Scope } from '../pages/accounts.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { PoolLimit } from './pool-limit.js';

/** Squeezing begins at this part of a limit, which leaves it time to work before the limit is reached. */
const NEAR_SHARE = 0.8;

/** The limit of the pool, of a cgroup or of a device. */
export interface Limit {
  /** Whose pages count towards it. */
  readonly scope: Scope;
  /** Whether the pool's gaps count towards it, so that compaction helps. */
  readonly countsGaps: boolean;
  readonly loadBytes: number;
  readonly limitBytes: number;
  /** What background work keeps the load under. */
  readonly targetBytes: number;
  readonly hasRoom: boolean;
  /** Whether pages must go to a backing store, if nothing cheaper is left. */
  readonly needsRelief: boolean;
}

class TenantLimit implements Limit {
  readonly countsGaps = false;

  constructor(readonly scope: Scope) {}

  get loadBytes(): number {
    return this.scope.countedBytes;
  }

  get limitBytes(): number {
    return this.scope.limitBytes;
  }

  get targetBytes(): number {
    return this.scope.limitBytes;
  }

  get hasRoom(): boolean {
    return this.loadBytes < this.targetBytes;
  }

  get needsRelief(): boolean {
    return !this.hasRoom && this.loadBytes > 0;
  }
}

/** How far the load is past the point at which squeezing begins. */
export function nearnessBytes({ loadBytes, targetBytes }: Limit): number {
  return loadBytes - targetBytes * NEAR_SHARE;
}

/** Finds the limits that a store is under. There is one object for each, by which its relief is known. */
export class Limits {
  private readonly ofTenants = new WeakMap<Scope, Limit>();

  constructor(readonly pool: PoolLimit) {}

  of(scope: Scope): Limit {
    if (!this.ofTenants.has(scope)) this.ofTenants.set(scope, new TenantLimit(scope));
    return this.ofTenants.get(scope) as Limit;
  }

  over(usage: DeviceUsage | undefined, cgroup: Cgroup): Limit[] {
    const scopes: Scope[] = usage ? [usage] : [];
    for (let above: Cgroup | undefined = cgroup; above; above = above.parent) scopes.push(above);
    return this.among(scopes);
  }

  /** The pool's limit, and that of each scope that has one. */
  among(scopes: readonly Scope[]): Limit[] {
    return [this.pool, ...scopes.filter(({ limitBytes }) => limitBytes < Infinity).map((scope) => this.of(scope))];
  }
}
