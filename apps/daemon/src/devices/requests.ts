import type { CodecName } from '#zswap';
import { CODEC_NAMES, LIMITS, PAGE_TYPES, type PageType } from '#zswap/internal';
import { cgroupPath, DeviceLimits, deviceSize } from '../config/schema.js';
import { Optional, Removable, section } from '../values/fields.js';
import {
  choice,
  duration,
  fileMode,
  flag,
  orWord,
  sizeBetween,
  text,
  whole,
  type Amount,
} from '../values/value-types.js';

const pageType = orWord(choice(PAGE_TYPES), 'all');

export class StoreQuery {
  @Optional(cgroupPath) cgroup?: string;
}

export class LoadQuery {
  @Optional(whole(1, LIMITS.folioPages)) count?: number;
  @Optional(flag) exclusive?: boolean;
}

export class InvalidateQuery {
  @Optional(whole(1)) count?: number;
}

export class ForceQuery {
  /** Drops the clients that have the device open. */
  @Optional(flag) force?: boolean;
}

export class BlockStateQuery {
  @Optional(whole(0)) from?: number;
  @Optional(whole(1, 10_000)) limit?: number;
}

export class MapQuery {
  @Optional(whole(1, 4096)) cells?: number;
}

export class SocketsChange {
  @Removable(text) nbd?: string | null;
  @Removable(text) vhostUser?: string | null;
  @Removable(fileMode) mode?: string | null;
  @Removable(flag) allowUnsafeMemory?: boolean | null;
}

export class DeviceChange extends DeviceLimits {
  @Optional(deviceSize) size?: Amount;
  @Removable(section(SocketsChange)) sockets?: SocketsChange | null;
  @Optional(flag) resetPeak?: boolean;
}

export class IdleCommand {
  @Optional(choice(['all'])) type?: 'all';
  @Optional(orWord(duration, 'all')) age?: number | 'all';
}

export class WritebackCommand {
  @Optional(pageType) type?: PageType | 'all';
  @Optional(whole(0)) index?: number;
  /** Default: one page with `index`, and all of them without. */
  @Optional(whole(1)) count?: number;
}

export class RecompressCommand {
  @Optional(pageType) type?: PageType | 'all';
  @Optional(sizeBetween(0, 4096, 'of at most 4096')) threshold?: number;
  @Optional(choice(CODEC_NAMES)) algo?: CodecName;
  @Optional(whole(1, LIMITS.secondaryCodecs)) priority?: number;
  @Optional(whole(0)) maxPages?: number;
}
