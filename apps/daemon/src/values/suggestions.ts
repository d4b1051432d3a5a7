import { closest, distance } from 'fastest-levenshtein';
import { withoutCredentials } from './mistake.js';

/** The kernel's names for settings, and ours. */
const KERNEL_SPELLINGS = new Map(
  Object.entries({
    max_pool_percent: 'pool.maxSize, as in "20%"',
    accept_threshold_percent: 'pool.acceptThresholdPercent',
    zpool: 'pool.driver',
    comp_algorithm: 'pool.compressor',
    recomp_algorithm: 'pool.recompression.codecs',
    disksize: "a device's size",
    mem_limit: "a device's memLimit",
    backing_dev: "a device's backing",
    writeback_limit: "a device's writebackBudget",
    shrinker_enabled: "pool.keepFree, or a device's idleWritebackAge",
    'memory.zswap.max': "a cgroup's zswapMax",
    'memory.zswap.writeback': "a cgroup's writeback",
    max_pages: 'maxPages',
    page_index: 'index',
    page_indexes: 'index and count',
  }),
);

/** The keys of other programs, as `plain` gives them, and what stands for each here. */
const FOREIGN_KEYS = new Map(
  Object.entries({
    "zram-generator's": {
      zramsize: "a device's size, as in 50% or 4G",
      zramfraction: "a device's size, as in 50%",
      maxzramsize: "a device's size, as in 4G",
      compressionalgorithm: 'pool.compressor, with pool.level',
      writebackdevice: "a device's backing: { type: swapfile, path }",
      zramresidentlimit: "a device's memLimit",
      swappriority: 'set where the device is used, with swapon --priority',
      mountpoint: 'set where the device is used',
      fstype: 'set where the device is used',
    },
    "zramctl's": { algorithm: 'pool.compressor', streams: 'not needed' },
    "the kernel's": {
      samefilledpagesenabled: 'always on',
      nonsamefilledpagesenabled: 'always on',
      maxcompstreams: 'not needed',
      algorithmparams: 'pool.level',
    },
    "systemd's": { memoryzswapmax: "a cgroup's zswapMax", memoryzswapwriteback: "a cgroup's writeback" },
  }).flatMap(([whose, keys]) =>
    Object.entries(keys).map(([key, ours]) => [key, `is ${whose} name; here it is ${ours}`]),
  ),
);

/** Other words for a key, which count only in a mapping that has that key. */
const SYNONYMS: Record<string, readonly string[]> = {
  nodes: ['url', 'uri', 'host', 'hostname', 'port', 'address', 'server', 'socket', 'unixsocket', 'path'],
  database: ['db', 'dbnum'],
  username: ['user'],
  password: ['pass', 'auth', 'requirepass'],
  caFile: ['cacert', 'ca'],
  certFile: ['cert'],
  keyFile: ['key'],
  servername: ['sni'],
  tls: ['ssl'],
};

function plain(word: string): string {
  return word.toLowerCase().replace(/[\s_.-]/g, '');
}

function lettersOf(word: string): string {
  return [...word].sort().join('');
}

/** The choice that `word` is most likely a slip for. */
export function nearest(word: string, choices: readonly string[]): string | undefined {
  if (choices.length === 0 || word.length > 64) return undefined;
  const plainChoices = choices.map(plain);
  const scrambled = plainChoices.findIndex((choice) => lettersOf(choice) === lettersOf(plain(word)));
  if (scrambled >= 0) return choices[scrambled];
  const best = closest(plain(word), plainChoices);
  return distance(plain(word), best) <= Math.max(1, best.length / 3) ? choices[plainChoices.indexOf(best)] : undefined;
}

export function unknownKeyAdvice(key: string, knownKeys: readonly string[]): string {
  const ours = KERNEL_SPELLINGS.get(key.toLowerCase().replace(/^zswap\./, ''));
  if (ours) return `is the kernel's name; here it is ${ours}`;
  const foreign = FOREIGN_KEYS.get(plain(key.replace(/^zswap\./, '')));
  const synonym = knownKeys.find((known) => SYNONYMS[known]?.includes(plain(key)));
  if (foreign) return foreign;
  const near = synonym ?? nearest(key, knownKeys);
  return near ? `is not a known key; did you mean ${near}?` : `is not a known key; known are ${knownKeys.join(', ')}`;
}

/** A value as a message may show it: on one line, and short. */
export function quoted(value: unknown): string {
  if (typeof value === 'object' && value !== null) return Array.isArray(value) ? 'a list' : 'a mapping';
  const text = JSON.stringify(typeof value === 'string' ? withoutCredentials(value) : value) ?? 'nothing';
  return text.length > 80 ? `${text.slice(0, 80)}…` : text;
}
