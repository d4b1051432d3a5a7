// The config file. REST bodies for the pool, cgroups and devices have the same shapes.
import {
  checkDeviceName,
  CODEC_NAMES,
  LIMITS,
  MAX_GROUP_PAGES,
  normalCgroupPath,
  type CodecName,
} from '#zswap/internal';
import { listOf, Optional, Required, section, variant } from '../values/fields.js';
import { backingHint, codecHint, compressorHint, millisecondsHint } from '../values/hints.js';
import { parseFlag } from '../values/quantities.js';
import {
  address,
  amount,
  checkedText,
  autoOffOrFolder,
  choice,
  duration,
  fileMode,
  flag,
  hinted,
  mapping,
  memory,
  orWord,
  percent,
  secret,
  text,
  whole,
  type Amount,
} from '../values/value-types.js';

export const MIN_SWAPFILE_BYTES = 64 * 1024;

const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
const LOG_FORMATS = ['auto', 'json', 'text'] as const;

export const cgroupPath = checkedText(normalCgroupPath);
const deviceName = checkedText((name) => (checkDeviceName(name), name));
const exportNames = listOf(deviceName, LIMITS.devices);
export const deviceSize = amount('above 0 and below 16T', 1, LIMITS.deviceBytes);
const memoryLimit = orWord(memory, 'max');
const level = whole(-7, 19);

export class CodecConfig {
  @Required(hinted(choice(CODEC_NAMES), codecHint)) algo!: CodecName;
  @Optional(level) level?: number;
}

const codecOrName = section(CodecConfig, (algo) => ({ algo }));

export class RecompressionConfig {
  @Optional(listOf(codecOrName, LIMITS.secondaryCodecs)) codecs?: CodecConfig[];
  @Optional(flag) automatic?: boolean;
  @Optional(duration) idleAge?: number;
  @Optional(percent(1)) cpuPercent?: number;
  @Optional(whole(1, MAX_GROUP_PAGES)) groupPages?: number;
}

export class PoolConfig {
  @Optional(checkedText((type) => type.toLowerCase())) driver?: string;
  @Optional(mapping) driverOptions?: Record<string, unknown>;
  @Optional(hinted(choice(CODEC_NAMES), compressorHint)) compressor?: CodecName;
  @Optional(level) level?: number;
  @Optional(memory) maxSize?: Amount;
  @Optional(percent(0)) acceptThresholdPercent?: number;
  @Optional(orWord(memory, 'auto')) keepFree?: Amount;
  @Optional(orWord(flag, 'global')) dedup?: boolean | 'global';
  @Optional(section(RecompressionConfig)) recompression?: RecompressionConfig;
}

export class CgroupLimits {
  @Optional(memoryLimit) zswapMax?: Amount;
  @Optional(flag) writeback?: boolean;
}

export class CgroupConfig extends CgroupLimits {
  @Required(cgroupPath) path!: string;
  /** A cgroup v2 folder whose `memory.zswap.max` and `memory.zswap.writeback` apply here. */
  @Optional(text) follow?: string;
}

export class SwapfileConfig {
  @Required(choice(['swapfile'])) type!: 'swapfile';
  /** Default: NAME.swap in the state folder. */
  @Optional(text) path?: string;
  @Optional(orWord(amount('of at least 64K', MIN_SWAPFILE_BYTES, Number.MAX_SAFE_INTEGER), 'max')) maxSize?: Amount;
  @Optional(choice(['best-fit', 'sequential'])) allocator?: 'best-fit' | 'sequential';
}

export class ImageConfig {
  @Required(choice(['image'])) type!: 'image';
  @Required(text) path!: string;
}

export class RedisTlsConfig {
  @Optional(flag) enabled?: boolean;
  @Optional(text) caFile?: string;
  @Optional(text) certFile?: string;
  @Optional(text) keyFile?: string;
  @Optional(text) servername?: string;
}

/** What is wrong with one is not quoted, since it may hold a password. */
const redisNode = { ...text, explain: () => 'must be HOST:PORT, unix:PATH or a URL, on one line' };

export class RedisConfig {
  @Required(choice(['redis'])) type!: 'redis';
  /** Each `HOST:PORT`, `unix:PATH` or a URL. */
  @Required(listOf(redisNode, 1024, 1)) nodes!: string[];
  @Optional(flag) cluster?: boolean;
  @Optional(text) username?: string;
  @Optional(secret) password?: string;
  @Optional(text) passwordFile?: string;
  @Optional(whole(0, 2 ** 31 - 1)) database?: number;
  @Optional(section(RedisTlsConfig, (value) => (parseFlag(value) === undefined ? value : { enabled: value })))
  tls?: RedisTlsConfig;
  @Optional(text) namespace?: string;
  @Optional(whole(0, 64)) waitReplicas?: number;
  @Optional(hinted(whole(1, 3_600_000), millisecondsHint)) timeoutMs?: number;
}

export type BackingConfig = SwapfileConfig | ImageConfig | RedisConfig;

const backing = hinted(variant({ swapfile: SwapfileConfig, image: ImageConfig, redis: RedisConfig }), backingHint);

/** What can change while a device is in use. */
export class DeviceLimits {
  @Optional(cgroupPath) cgroup?: string;
  @Optional(memoryLimit) memLimit?: Amount;
  @Optional(orWord(amount('', 0, Number.MAX_SAFE_INTEGER), 'max')) writebackBudget?: Amount;
  @Optional(flag) writebackBudgetDaily?: boolean;
  @Optional(orWord(duration, 'never')) idleWritebackAge?: number | 'never';
  @Optional(choice(['refuse', 'reset', 'resetAfterReboot'])) afterCrash?: 'refuse' | 'reset' | 'resetAfterReboot';
}

/** Sockets for one device alone. */
export class SocketsConfig {
  @Optional(text) nbd?: string;
  @Optional(text) vhostUser?: string;
  @Optional(fileMode) mode?: string;
  /** Takes guest RAM that is not a sealed memfd, though whoever truncates it then kills the daemon. */
  @Optional(flag) allowUnsafeMemory?: boolean;
}

export class DeviceConfig extends DeviceLimits {
  @Required(deviceName) name!: string;
  /** May be left out for an image that exists. */
  @Optional(deviceSize) size?: Amount;
  @Optional(backing) backing?: BackingConfig;
  @Optional(section(SocketsConfig)) sockets?: SocketsConfig;
}

export class HttpTlsConfig {
  @Required(text) certFile!: string;
  @Required(text) keyFile!: string;
}

export class HttpConfig {
  @Optional(address) listen?: string;
  @Optional(section(HttpTlsConfig)) tls?: HttpTlsConfig;
}

export class NbdTlsConfig extends HttpTlsConfig {
  /** With it, every client must show a certificate that it has signed. */
  @Optional(text) caFile?: string;
}

export class NbdListenerConfig {
  @Required(address) address!: string;
  /** Default: every device. */
  @Optional(exportNames) exports?: string[];
  /** Default: on for TCP, if `nbd.tls` is set. */
  @Optional(flag) tls?: boolean;
  @Optional(fileMode) socketMode?: string;
}

export class NbdClientConfig {
  @Required(text) commonName!: string;
  @Required(exportNames) exports!: string[];
}

const listenerOrAddress = section(NbdListenerConfig, (address) => ({ address }));

export class NbdConfig {
  @Optional(listOf(listenerOrAddress, LIMITS.devices)) listen?: NbdListenerConfig[];
  @Optional(section(NbdTlsConfig)) tls?: NbdTlsConfig;
  /** Which certificate opens which exports. Default: any that the authority has signed opens all. */
  @Optional(listOf(section(NbdClientConfig), 4096)) clients?: NbdClientConfig[];
  @Optional(flag) allowInsecure?: boolean;
  @Optional(whole(0, 10_000)) pollMicroseconds?: number;
  @Optional(whole(1, 65_536)) maxConnections?: number;
}

export class LogConfig {
  @Optional(choice(LOG_LEVELS)) level?: (typeof LOG_LEVELS)[number];
  @Optional(choice(LOG_FORMATS)) format?: (typeof LOG_FORMATS)[number];
}

const keyPath = checkedText((path) => {
  if (/^[\da-f]{64}$/i.test(path))
    throw new Error('It takes the path of a file that holds the key, not the key itself');
  return path;
});

export class EncryptionConfig {
  @Required(keyPath) keyFile!: string;
  /** Refuses saved pages that are not encrypted. */
  @Optional(flag) refusePlain?: boolean;
}

export class ConfigFile {
  @Optional(text) stateDir?: string;
  @Optional(text) socketDir?: string;
  @Optional(flag) lockMemory?: boolean;
  @Optional(autoOffOrFolder) sharedMemory?: string;
  @Optional(section(EncryptionConfig)) encryption?: EncryptionConfig;
  @Optional(section(LogConfig)) log?: LogConfig;
  @Optional(section(HttpConfig)) http?: HttpConfig;
  @Optional(section(NbdConfig)) nbd?: NbdConfig;
  @Optional(listOf(text, 64)) plugins?: string[];
  @Optional(section(PoolConfig)) pool?: PoolConfig;
  @Optional(listOf(section(CgroupConfig), LIMITS.cgroups - 1)) cgroups?: CgroupConfig[];
  @Optional(listOf(section(DeviceConfig), LIMITS.devices)) devices?: DeviceConfig[];
}
