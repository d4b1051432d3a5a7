// What the REST API takes. The daemon has classes for the same bodies, but they need class-validator.
import type { BackingOptions, CodecChoice, CodecName, WritebackOptions } from '#zswap';

/** Bytes, or text such as `512M`. For a limit, also `max`. */
export type Size = number | string;
/** Seconds, or text such as `10m`. */
export type Duration = number | string;

/** Paths start at the daemon's folder for sockets, and stay inside it. `null` removes a key. */
export interface SocketsChange {
  readonly nbd?: string | null;
  readonly vhostUser?: string | null;
  /** Octal, such as `0660`. */
  readonly mode?: string | null;
  readonly allowUnsafeMemory?: boolean | null;
}

/** What is left out stays as it is. */
export interface DeviceChange {
  /** A device can grow, and cannot shrink. */
  readonly size?: Size;
  /** `null` or `{}` removes them all. */
  readonly sockets?: SocketsChange | null;
  readonly cgroup?: string;
  readonly memLimit?: Size;
  readonly writebackBudget?: Size;
  readonly writebackBudgetDaily?: boolean;
  /** Or `never`. */
  readonly idleWritebackAge?: Duration;
  readonly afterCrash?: 'refuse' | 'reset' | 'resetAfterReboot';
  readonly resetPeak?: boolean;
}

/** As in the config. The files that it names lie in the daemon's state folder. */
export interface NewDevice extends Omit<DeviceChange, 'resetPeak'> {
  readonly name: string;
  /** May be left out for an image that exists. */
  readonly size?: Size;
  readonly backing?:
    | {
        readonly type: 'swapfile';
        readonly path?: string;
        readonly maxSize?: Size;
        readonly allocator?: 'best-fit' | 'sequential';
      }
    | Extract<BackingOptions, { type: 'image' | 'redis' }>;
}

/** What is left out stays as it is. */
export interface CgroupChange {
  readonly zswapMax?: Size;
  readonly writeback?: boolean;
}

/** What is left out stays as it is. */
export interface PoolChange {
  readonly driver?: string;
  readonly driverOptions?: Readonly<Record<string, unknown>>;
  readonly compressor?: CodecName;
  readonly level?: number;
  /** Or a part of RAM, such as `20%`. */
  readonly maxSize?: Size;
  readonly acceptThresholdPercent?: number;
  /** Or `auto`. */
  readonly keepFree?: Size;
  readonly dedup?: boolean | 'global';
  readonly recompression?: {
    readonly codecs?: readonly CodecChoice[];
    readonly automatic?: boolean;
    readonly idleAge?: Duration;
    readonly cpuPercent?: number;
    readonly groupPages?: number;
  };
  readonly resetPeak?: boolean;
}

/** `{}` means every page. */
export interface WritebackChoice {
  readonly type?: WritebackOptions['type'] | 'all';
  readonly index?: number;
  /** Default: one page with `index`, and all of them without. */
  readonly count?: number;
}

/** `{}` means every page, with every secondary codec. */
export interface RecompressChoice {
  readonly type?: WritebackChoice['type'];
  readonly threshold?: Size;
  readonly algo?: CodecName;
  readonly priority?: number;
  readonly maxPages?: number;
}
