// What the REST API answers. The daemon, the client and the dashboard all use these types.
import type { CgroupInfo, DeviceStats, ErrorReason, PoolInfo, RefusalReason, SharedMemoryInfo, Stats } from '#zswap';

export type ProblemReason =
  ErrorReason | RefusalReason | 'unauthorized' | 'forbidden' | 'too_large' | 'unsupported_encoding' | 'internal';

/** An RFC 9457 problem document. */
export interface Problem {
  readonly type: string;
  readonly title: string;
  readonly status: number;
  readonly detail: string;
  /** Stable, for programs. */
  readonly reason: ProblemReason;
  /** The mistakes in the body or the query, each with the key that it is in. */
  readonly errors?: readonly { readonly key: string; readonly message: string }[];
}

/**
 * `degraded`: its backing store is full, slow or failing, there is no room to save it, or its socket cannot be made.
 * The last two refuse clients.
 * `unavailable`: its backing store or its saved pages cannot be opened. `lost`: a crash lost its pages.
 */
export type DeviceState = 'ok' | 'degraded' | 'unavailable' | 'lost';

export interface DeviceView extends DeviceStats {
  readonly name: string;
  /** Its capacity in bytes, not the RAM that it takes. */
  readonly size: number;
  readonly cgroup: string;
  /** As in the config, without a password. */
  readonly backing: ({ readonly type: 'swapfile' | 'image' | 'redis' } & Readonly<Record<string, unknown>>) | null;
  readonly afterCrash: 'refuse' | 'reset' | 'resetAfterReboot';
  readonly memLimit: number | 'max';
  readonly writebackBudget: number | 'max';
  readonly writebackBudgetDaily: boolean;
  /** In seconds. */
  readonly idleWritebackAge: number | 'never';
  readonly state: DeviceState;
  readonly problem: string | null;
  /** As in the config, with whole paths. */
  readonly sockets: {
    readonly nbd?: string;
    readonly vhostUser?: string;
    readonly mode?: string;
    readonly allowUnsafeMemory?: boolean;
  };
  /** The connections that have it open. */
  readonly connections: number;
  /** The same, by transport. */
  readonly clients: { readonly nbd: number; readonly vhostUser: number };
}

export interface CgroupView extends Omit<CgroupInfo, 'zswapMax'> {
  readonly zswapMax: number | 'max';
  /** The cgroup v2 folder that sets its limits, if one does. */
  readonly follow: string | null;
}

export interface PoolView extends Omit<PoolInfo, 'maxBytes' | 'keepFreeBytes' | 'recompression'> {
  /** In bytes. */
  readonly maxSize: number;
  /** In bytes. */
  readonly keepFree: number | 'auto';
  /** `idleAge` is in seconds. */
  readonly recompression: Omit<PoolInfo['recompression'], 'idleSeconds'> & { readonly idleAge: number };
}

export interface DriverView {
  readonly type: string;
  readonly builtIn: boolean;
  readonly current: boolean;
  readonly compacts: boolean;
}

export interface StatsView extends Stats {
  /** All the memory that the daemon's process holds, Node.js included. */
  readonly residentBytes: number;
  readonly uptimeSeconds: number;
  /** Since 1970. A restart changes it. */
  readonly startedAtMs: number;
  readonly sharedMemory: SharedMemoryInfo & { readonly sizeBytes: number };
}

/** A restart that has begun. */
export interface RestartView {
  /** The version that takes over. */
  readonly version: string;
  /** The process keeps it. */
  readonly pid: number;
  /** That of the old daemon. The new one is ready when the stats show another. */
  readonly startedAtMs: number;
  /** Why the pages go through the disk; `null` if they stay in shared memory. */
  readonly savesBecause: string | null;
}

/** Something that is wrong, and what to do about it. */
export interface Finding {
  /** An `error` does harm now, or at the next stop. A `warning` may do some later. */
  readonly severity: 'warning' | 'error';
  /** Stable, for programs. */
  readonly code: string;
  /** The device that it is about, if it is about one. */
  readonly device?: string;
  readonly problem: string;
  readonly remedy: string;
}

export interface DoctorView {
  /** That of the worst check. */
  readonly status: 'ok' | Finding['severity'];
  readonly checks: readonly {
    /** Stable, for programs. */
    readonly name: string;
    readonly title: string;
    /** That of its worst finding. */
    readonly status: 'ok' | Finding['severity'];
    /** What the check has seen, if it has no finding. */
    readonly summary: string | null;
    /** The worst first, and ten at most. */
    readonly findings: readonly Finding[];
    readonly omittedFindings: number;
  }[];
}

export interface HealthView {
  readonly status: 'ok' | 'degraded';
  /** The devices that are not well. */
  readonly devices: readonly { readonly name: string; readonly state: DeviceState }[];
}
