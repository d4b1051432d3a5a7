// The command line loads this file for its help, so it imports nothing.

export const DEFAULT_HTTP_LISTEN = '127.0.0.1:9747';

/** Settings that a flag or a variable can give. `--pool-size` goes with `ZSWAPD_POOL_SIZE`. */
export const COMMON_SETTINGS = [
  { flag: 'state-dir', value: 'folder', path: ['stateDir'], help: 'where tokens, sockets and saved pages are kept' },
  { flag: 'http', value: 'address', path: ['http', 'listen'], help: 'HOST:PORT or unix:PATH for REST and metrics' },
  { flag: 'nbd', value: 'address', path: ['nbd', 'listen'], help: 'HOST:PORT or unix:PATH for NBD' },
  { flag: 'size', value: 'size', path: ['devices', 0, 'size'], help: 'the capacity of the first device' },
  { flag: 'pool-size', value: 'size', path: ['pool', 'maxSize'], help: 'RAM for compressed pages, as in 2G or 20%' },
  {
    flag: 'driver',
    value: 'type',
    path: ['pool', 'driver'],
    help: 'zsmalloc, xvmalloc, kvec, tlsf, fixed or a plugin',
  },
  { flag: 'compressor', value: 'codec', path: ['pool', 'compressor'], help: 'lz4, zstd or deflate' },
  {
    flag: 'lock-memory',
    value: undefined,
    path: ['lockMemory'],
    help: "prepare for swapping on the daemon's own host",
  },
  {
    flag: 'shared-memory',
    value: 'place',
    path: ['sharedMemory'],
    help: 'where the pool outlasts a crash: auto, off or a folder on a tmpfs',
  },
  { flag: 'log-level', value: 'level', path: ['log', 'level'], help: 'debug, info, warn or error' },
  { flag: 'log-format', value: 'format', path: ['log', 'format'], help: 'auto, json or text' },
] as const;

/** Values by the flag's name, without its dashes. */
export type Flags = Readonly<Partial<Record<(typeof COMMON_SETTINGS)[number]['flag'] | 'config', string | boolean>>>;

export function variableOf(flag: string): string {
  return `ZSWAPD_${flag.toUpperCase().replaceAll('-', '_')}`;
}
