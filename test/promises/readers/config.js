// Config keys, and the flags and variables that set them: what `check-config` makes of samples that use them all.
// The record holds the result for each sample. Add to the samples before a release, and never change what is there.
import { join } from 'node:path';

const tls = { certFile: 'cert.pem', keyFile: 'key.pem' };
const redis = { type: 'redis', nodes: ['127.0.0.1:7000', '127.0.0.1:7001'] };

const firstKeys = (root) => ({
  stateDir: './kept',
  lockMemory: true,
  log: { level: 'debug', format: 'json' },
  http: { listen: '127.0.0.1:8000', tls },
  nbd: {
    listen: [
      { address: 'unix:a.sock', exports: ['swap', 'disk'], socketMode: '660', tls: false },
      { address: '[::1]:10809', tls: true },
    ],
    tls: { ...tls, caFile: 'ca.pem' },
    clients: [{ commonName: 'web', exports: ['swap'] }],
    allowInsecure: true,
    pollMicroseconds: 50,
    maxConnections: 10,
  },
  plugins: [join(root, 'examples/driver-plugin.mjs')],
  pool: {
    driver: 'fixed',
    driverOptions: { blockSize: 512 },
    compressor: 'deflate',
    level: 2,
    maxSize: '64M',
    acceptThresholdPercent: 80,
    dedup: 'global',
    recompression: {
      codecs: [{ algo: 'deflate', level: 9 }],
      automatic: false,
      idleAge: '10m',
      cpuPercent: 30,
      groupPages: 4,
    },
  },
  cgroups: [
    { path: '/vms', zswapMax: '1.5G', writeback: false },
    { path: '/followed', follow: 'cgroup' },
  ],
  devices: [
    {
      name: 'swap',
      size: '4G',
      cgroup: '/vms',
      backing: { type: 'swapfile', path: 'a.swap', maxSize: '1G', allocator: 'sequential' },
      afterCrash: 'reset',
      memLimit: '32M',
      writebackBudget: '1G',
      writebackBudgetDaily: true,
      idleWritebackAge: '1h',
    },
    { name: 'disk', size: 8192, backing: { type: 'image', path: 'disk.raw' } },
    {
      name: 'far',
      size: '1T',
      backing: {
        ...redis,
        cluster: true,
        username: 'me',
        password: 'secret',
        tls: { enabled: true, ...tls, caFile: 'ca.pem', servername: 'redis.test' },
        namespace: 'space',
        waitReplicas: 1,
        timeoutMs: 1000,
      },
    },
  ],
});

const KEYS_OF_0_2 = {
  socketDir: 'sockets',
  sharedMemory: 'off',
  encryption: { keyFile: 'key', refusePlain: true },
  pool: { keepFree: '5%' },
  cgroups: [{ path: '/vms', zswapMax: '25%' }],
  devices: [
    {
      name: 'guest',
      size: '50%',
      afterCrash: 'resetAfterReboot',
      sockets: { nbd: 'guest.nbd', vhostUser: 'guest.vhost', mode: '0660', allowUnsafeMemory: true },
    },
    { name: 'url', size: '1M', backing: { type: 'redis', nodes: ['rediss://me:secret@127.0.0.1:7000/2'] } },
    {
      name: 'near',
      size: '1M',
      backing: { type: 'redis', nodes: ['unix:redis.sock'], passwordFile: 'password', database: 3 },
    },
  ],
};

const SHORT_FORMS = {
  stateDir: '~/kept',
  lockMemory: 'no',
  log: { level: 'info', format: 'auto' },
  http: { listen: 8000 },
  nbd: { listen: '127.0.0.1:10809' },
  pool: { maxSize: '20%', dedup: true, recompression: { codecs: 'deflate', idleAge: 90 } },
  cgroups: { path: '/vms', zswapMax: 'max', writeback: 'on' },
  devices: [
    { name: 'swap', size: '0x1000', backing: { type: 'swapfile', maxSize: 'max', allocator: 'best-fit' } },
    { name: 'ram', size: '512 mb', afterCrash: 'refuse', memLimit: 'max', idleWritebackAge: 'never' },
    { name: 'far', size: '1M', writebackBudget: 'max', backing: { ...redis, nodes: '127.0.0.1:6379', tls: true } },
  ],
};

const FLAGS = `--state-dir kept --http 127.0.0.1:8000 --nbd unix:a.sock --size 8G --pool-size 10% --driver tlsf
  --compressor deflate --lock-memory --log-level warn --log-format text --shared-memory off`.split(/\s+/);

const VARIABLES = {
  ZSWAPD_CONFIG: 'empty.json',
  ZSWAPD_STATE_DIR: 'kept',
  ZSWAPD_HTTP: 'unix:http.sock',
  ZSWAPD_NBD: '10809',
  ZSWAPD_SIZE: '2G',
  ZSWAPD_POOL_SIZE: '1G',
  ZSWAPD_DRIVER: 'xvmalloc',
  ZSWAPD_COMPRESSOR: 'lz4',
  ZSWAPD_LOCK_MEMORY: '1',
  ZSWAPD_LOG_LEVEL: 'error',
  ZSWAPD_LOG_FORMAT: 'json',
  ZSWAPD_SHARED_MEMORY: 'off',
};

export async function readConfig(built, surface) {
  built.write('empty.json', '{}');
  for (const [name, args, variables] of [
    ['config', [built.write('every-key.json', JSON.stringify(firstKeys(built.root)))]],
    ['config-0.2', [built.write('keys-0.2.json', JSON.stringify(KEYS_OF_0_2))]],
    ['short-config', [built.write('short-forms.json', JSON.stringify(SHORT_FORMS))]],
    ['flags', FLAGS],
    ['variables', [], VARIABLES],
    ['XDG_STATE_HOME', [], { XDG_STATE_HOME: join(built.folder, 'xdg') }],
  ]) {
    const text = await built.output(['check-config', ...args, '--json'], variables);
    const config = JSON.parse(text.replaceAll(built.folder, 'FOLDER').replaceAll(built.root, 'PACKAGE'));
    surface.addAnswer(name, config, { exact: true });
  }
}

/** The keys that the samples lack. `check-config` lists the known keys of a mapping in which it finds an unknown one. */
export async function unsampledKeys(built) {
  const sampled = new Set();
  const plainPath = (path) => path.replace(/\[\d+]/g, '');
  function withStranger(value, path) {
    if (typeof value !== 'object') return value;
    if (Array.isArray(value)) return value.map((item) => withStranger(item, path));
    for (const key in value) sampled.add(path + key);
    const entries = Object.entries(value).map(([key, inner]) => [key, withStranger(inner, `${path}${key}.`)]);
    return { ...Object.fromEntries(entries), qqqqqqqq: 1 };
  }
  const lists = [];
  for (const sample of [firstKeys(built.root), KEYS_OF_0_2]) {
    const file = built.write('strangers.json', JSON.stringify(withStranger(sample, '')));
    lists.push(...(await built.run(['check-config', file])).stderr.matchAll(/ (\S*)q{8} .*known are (.*)/g));
  }
  if (lists.length === 0) throw new Error('check-config no longer lists the known keys');
  const known = lists.flatMap(([, path, keys]) => keys.split(', ').map((key) => plainPath(path) + key));
  return [...new Set(known)].filter((key) => !sampled.has(key));
}
