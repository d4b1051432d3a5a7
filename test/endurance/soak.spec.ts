// npm run test:soak. It needs fio. SOAK_MINUTES (default 20) and SOAK_SEED (default 1) change the run.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { cgroupRoute, cleanUp, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const MIB = 2 ** 20;
const durationMs = Number(process.env.SOAK_MINUTES ?? 20) * 60_000;
const seed = Number(process.env.SOAK_SEED ?? 1);
const random = new SeededRandom(seed);

const TENANTS = [
  { name: 'a', backing: { type: 'swapfile' }, fio: '--bs=4k --buffer_compress_percentage=70' },
  {
    name: 'b',
    backing: { type: 'swapfile', allocator: 'sequential' },
    fio: '--bs=512k --buffer_compress_percentage=40',
  },
  { name: 'c', backing: { type: 'swapfile' }, fio: '--bs=6k' },
  { name: 'd', backing: { type: 'image', path: 'd.raw' }, fio: '--bs=16k --buffer_compress_percentage=60 --fsync=200' },
];
const CONFIG = {
  pool: { maxSize: '16M', recompression: { idleAge: '2s' } },
  cgroups: TENANTS.map(({ name }) => ({ path: `/vms/${name}`, zswapMax: '8M' })),
  devices: TENANTS.map(({ name, backing }) => ({ name, backing, size: '48M', cgroup: `/vms/${name}` })),
};

let daemon;
const tenant = () => random.pick(TENANTS).name;
const pageType = () => random.pick(['all', 'idle', 'huge', 'huge_idle', 'incompressible']);
const command = (verb, body) => daemon.call('POST', `/v1/devices/${tenant()}/${verb}`, body);

const COMMANDS = {
  idle: () => command('idle', { age: random.below(3) }),
  writeback: () => command('writeback', { type: pageType() }),
  recompress: () => command('recompress', { type: pageType(), maxPages: 1000 }),
  compact: () => daemon.call('POST', '/v1/pool/compact'),
  reclaim: () =>
    daemon.call('POST', `${cgroupRoute(random.pick(['/vms', `/vms/${tenant()}`]))}/reclaim`, { size: '1M' }),
  cgroupLimit: () =>
    daemon.call('PUT', cgroupRoute(`/vms/${tenant()}`), { zswapMax: random.pick([0, '1M', '8M', 'max']) }),
  deviceLimit: () =>
    daemon.call('PATCH', `/v1/devices/${tenant()}`, {
      memLimit: random.pick(['2M', 'max']),
      idleWritebackAge: random.pick(['2s', 'never']),
    }),
  poolLimit: () =>
    daemon.call('PATCH', '/v1/pool', { maxSize: random.between(8, 24) * MIB, dedup: random.chance(0.5) }),
  async poolSwitch() {
    if ((await daemon.call('GET', '/v1/pool')).pools.length > 4) return;
    const { type: driver } = random.pick(await daemon.call('GET', '/v1/drivers'));
    await daemon.call('PATCH', '/v1/pool', { driver, compressor: random.pick(['lz4', 'lz4', 'zstd', 'deflate']) });
  },
  async passingTenant() {
    const pages = makePages(random.below(1000), 128);
    await daemon.call('PUT', cgroupRoute('/passing'), {});
    await daemon.call('POST', '/v1/devices', {
      name: 'e',
      size: '1G',
      cgroup: '/passing',
      backing: { type: 'swapfile' },
    });
    const { index } = await daemon.call('POST', '/v1/devices/e/pages', pages);
    expect(await daemon.holds('e', index, pages)).toBe(true);
    await daemon.call('POST', '/v1/devices/e/reset');
    await daemon.call('DELETE', '/v1/devices/e');
    await daemon.call('DELETE', cgroupRoute('/passing'));
  },
  reload: async () => expect(await daemon.reload(CONFIG)).toContain('Reloaded'),
  async reports() {
    for (const report of ['map', 'block_state']) await daemon.call('GET', `/v1/devices/${tenant()}/${report}`);
    await daemon.metrics();
  },
};

/** Resolves to fio's report on each tenant. */
async function runFio(signal) {
  const common = `--output-format=json --output=fio.json --thread --ioengine=nbd --rw=randwrite --iodepth=8 --size=48M
    --randseed=${seed} --time_based --runtime=${durationMs}ms --verify=crc32c --verify_backlog=2048 --verify_fatal=1
    --exitall_on_error`;
  const jobs = TENANTS.flatMap(({ name, fio }) => [
    `--name=${name}`,
    `--uri=${daemon.nbdUri(name)}`,
    ...fio.split(' '),
  ]);
  const options = { cwd: daemon.folder, timeout: durationMs + 300_000, killSignal: 'SIGKILL', signal };
  await promisify(execFile)('fio', [...common.split(/\s+/), ...jobs], options);
  const report = readFileSync(join(daemon.folder, 'fio.json'), 'utf8');
  return JSON.parse(report.slice(report.indexOf('{'))).jobs;
}

/** Memory in MiB, threads, and descriptors by kind, so that a run shows what grows. */
function reportUse() {
  const folder = `/proc/${daemon.process.pid}`;
  const status = readFileSync(`${folder}/status`, 'utf8');
  const use = {};
  for (const [, name, kib] of status.matchAll(/^(Rss\w+):\s+(\d+)/gm)) use[name] = kib >> 10;
  use.threads = readdirSync(`${folder}/task`).length;
  for (const descriptor of readdirSync(`${folder}/fd`)) {
    try {
      const [kind] = /^(?:anon_inode:)?\W*\w+/.exec(readlinkSync(`${folder}/fd/${descriptor}`));
      use[kind] = (use[kind] ?? 0) + 1;
    } catch {
      // It was closed meanwhile.
    }
  }
  process.stderr.write(`${JSON.stringify(use)}\n`);
}

/** The median of each quarter of the run. */
function quarters(samples) {
  return [0, 1, 2, 3].map((quarter) => {
    const part = samples.slice((quarter * samples.length) >> 2, ((quarter + 1) * samples.length) >> 2);
    return part.sort((x, y) => x - y)[part.length >> 1];
  });
}

const abandon = new AbortController();
afterAll(() => (abandon.abort(), cleanUp()), 60_000);

it(
  `serves verified data through ${durationMs / 60_000} minutes of admin commands, with seed ${seed}`,
  async () => {
    daemon = await startDaemon(CONFIG);
    const samples = { residentMib: [], descriptors: [] };
    const sampler = setInterval(() => {
      samples.residentMib.push(Math.round(daemon.residentBytes / MIB));
      samples.descriptors.push(readdirSync(`/proc/${daemon.process.pid}/fd`).length);
    }, 500);
    const reporter = setInterval(reportUse, 60_000);
    let [isRunning, commandCount] = [true, 0];
    const administer = async () => {
      for (; isRunning; commandCount++) await Promise.all([random.pick(Object.values(COMMANDS))(), sleep(100)]);
    };
    const fio = runFio(abandon.signal).finally(() => (isRunning = false));
    const [jobs] = await Promise.all([fio, administer()]).finally(() => [sampler, reporter].forEach(clearInterval));

    const { counters, recompression } = await daemon.stats();
    const [residentMib, descriptors] = [quarters(samples.residentMib), quarters(samples.descriptors)];
    const verifiedMib = jobs.map(({ read }) => Math.round(read.io_bytes / MIB));
    process.stderr.write(`${JSON.stringify({ verifiedMib, commandCount, residentMib, descriptors, counters })}\n`);
    const paths = [
      ...verifiedMib,
      counters.zswpin,
      counters.pswpin,
      counters.written_back_pages,
      recompression.recompressedPages,
    ];
    expect(paths).not.toContain(0);
    expect(counters).toMatchObject({ decompress_fail: 0, driver_fail: 0, reject_reclaim_fail: 0 });
    // The first quarter is for warming up.
    expect(residentMib[3]).toBeLessThanOrEqual(residentMib[1] * 1.15);
    expect(descriptors[3]).toBeLessThanOrEqual(descriptors[1] + 8);
    expect(await daemon.stop()).toBe(0);
    expect(daemon.output).not.toMatch(/"level":"(error|fatal)"/);
  },
  durationMs + 600_000,
);
