// The daemon's side of shared memory. Each test has a folder of its own on /dev/shm.
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { libc } from '#system';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, Daemon, refusedStart, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { NotifySocket } from '../support/notify-socket.js';
import { makePages } from '../support/pages.js';
import { occupy, quietPages, TENANTS } from '../support/tenants.js';

const MIB = 2 ** 20;
const CAP_IPC_LOCK = 14n;
const capabilities = BigInt(`0x${/^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'utf8'))[1]}`);
const when = (condition) => (libc && condition ? it : it.skip);
const cliOf = ({ stateDir }) => cliWith({ ZSWAPD_STATE_DIR: stateDir });

let place;
let config;

jest.setTimeout(180_000);
beforeEach(() => {
  place = mkdtempSync('/dev/shm/test-');
  config = { ...TENANTS, sharedMemory: place };
});
afterEach(async () => {
  await cleanUp();
  rmSync(place, { recursive: true });
});

when(true)(
  'takes the setting from the file, a variable or a flag, and warns of a folder that will not do',
  async () => {
    const file = join(scratchFolder(), 'config.yaml');
    writeFileSync(file, 'sharedMemory: false');
    expect((await cliWith({}).json('check-config', file)).sharedMemory).toBe('off');
    const cli = cliWith({ ZSWAPD_SHARED_MEMORY: 'Auto' });
    expect((await cli.json('check-config', file)).sharedMemory).toBe('auto');
    expect(await cli.run('check-config', file, '--shared-memory', place)).toMatchObject({ code: 0, stderr: '' });
    expect(readdirSync(place)).toEqual([]);
    const { stderr } = await cli.run('check-config', file, '--shared-memory', '/proc');
    expect(stderr).toMatch(/^warning: sharedMemory would keep the daemon from starting: .*not on a tmpfs/);
    writeFileSync(file, 'sharedMemory: 512');
    expect((await cliWith({}).run('check-config', file)).stderr).toMatch(/must be auto, off or a folder, not 512/);
  },
);

it('shows that there is no shared memory, and refuses a restart without native calls', async () => {
  const daemon = await startDaemon({ ...config, sharedMemory: 'auto' }, { env: { ZSWAPD_NATIVE: 'off' } });
  const tenant = await occupy(daemon);
  const problem = expect.stringMatching(/no shared memory.*native calls/);
  expect((await daemon.stats()).sharedMemory).toEqual({ path: null, problem, waitingDevices: [], sizeBytes: 0 });
  expect(await daemon.metrics()).toMatchObject({ zswapd_shared_memory_problem: 1, zswapd_shared_memory_bytes: 0 });
  expect(await cliOf(daemon).text('status')).toMatch(/^shared memory +AT RISK: There is no shared memory/m);
  expect(await cliOf(daemon).run('restart')).toMatchObject(failure(2, /not restarted.*native calls/));
  expect(await daemon.reload({ ...config, sharedMemory: false })).toContain('wait for a restart: sharedMemory');
  await tenant.isServed();
});

when(true)('loses nothing to starts that fail, a device that is left out, or a save that fails', async () => {
  const first = await startDaemon(config);
  const { folder, stateDir } = first;
  await occupy(first);
  await first.store('busy', 512, quietPages);
  await first.stop('SIGKILL');

  // This start fails before any device is open, and the next one after that.
  rmSync(join(stateDir, 'token'));
  mkdirSync(join(stateDir, 'token'));
  expect((await refusedStart(config, { folder })).code).toBe(1);
  rmSync(join(stateDir, 'token'), { recursive: true });
  const withoutQuiet = { ...config, devices: [TENANTS.devices[1]] };
  const squatter = createServer().unref();
  await new Promise((resolve) => squatter.listen(0, '127.0.0.1', resolve));
  const http = { listen: `127.0.0.1:${squatter.address().port}` };
  const { output } = await refusedStart({ ...withoutQuiet, http }, { folder });
  squatter.close();
  expect(output).toContain('Cannot serve HTTP');
  expect(output).toMatch(/no device quiet now.*put the device back in the config.*zswapd shared-memory free/);

  const second = await startDaemon(withoutQuiet, { folder });
  expect(await second.metrics()).toMatchObject({ zswapd_shared_memory_waiting_devices: 1 });
  const { status, body } = await second.request('POST', '/v1/devices', { name: 'quiet', size: '4M' });
  expect([status, body.detail]).toEqual([409, expect.stringContaining('has its pages in shared memory')]);
  await second.store('busy', 768, quietPages);
  const obstacle = join(stateDir, 'devices/busy.saved');
  mkdirSync(obstacle);
  expect(await second.stop()).toBe(1);
  expect(second.output).toContain('the next start has them all');
  expect(second.output).not.toMatch(/NOT SAVED|is lost|every page is saved/);
  rmSync(obstacle, { recursive: true });

  const last = await startDaemon(withoutQuiet, { folder });
  await last.reload(config);
  expect(await last.holds('quiet', 0, quietPages)).toBe(true);
  expect(await last.holds('busy', 512, Buffer.concat([quietPages, quietPages]))).toBe(true);
  expect(await last.stop()).toBe(0);
  expect(readdirSync(place)).toEqual([]);
});

when(true)('lists what a crash has left, and frees that alone', async () => {
  const [running, crashed] = await Promise.all([startDaemon(config), startDaemon(config)]);
  const [tenant] = await Promise.all([occupy(running), occupy(crashed)]);
  const [used, left] = await Promise.all(
    [running, crashed].map(async (each) => (await each.stats()).sharedMemory.path),
  );
  await crashed.stop('SIGKILL');
  const cli = cliWith({});
  const listed = await cli.json('shared-memory', '--in', place);
  expect(listed).toHaveLength(2);
  expect(listed.find(({ path }) => path === used)).toMatchObject({ inUse: true, stateDir: running.stateDir });
  const found = listed.find(({ path }) => path === left);
  expect(found).toMatchObject({ inUse: false, stateDir: crashed.stateDir });
  expect(found.sizeBytes).toBeGreaterThan(MIB / 4);
  expect(found.sizeBytes).toBeLessThan(8 * MIB);

  // The lock alone must protect a folder.
  rmSync(join(used, 'owner'));
  expect(await cli.run('shared-memory', 'free', left, used, '--yes')).toMatchObject(failure(1, /is in use/));
  expect(await cli.run('shared-memory', 'free', crashed.stateDir, '--yes')).toMatchObject(failure(2, /not among/));
  expect(await cli.run('shared-memory', 'free', '--in', place)).toMatchObject(failure(2, /Add --yes/));
  expect(await cli.json('shared-memory', 'free', '--config', running.configFile, '--yes')).toEqual([]);
  expect(await cli.text('shared-memory', 'free', '--in', place, '--yes')).toMatch(/^Freed .* in 1 folder/);
  expect([existsSync(used), existsSync(left)]).toEqual([true, false]);
  await tenant.isServed();
  expect(await running.holds('quiet', 0, quietPages)).toBe(true);
});

when((capabilities >> CAP_IPC_LOCK) & 1n)(
  'locks the pages that it takes up, and no holes, and gives them back',
  async () => {
    // Containers lack the other rights that lockMemory takes, so the lock is applied alone.
    const host = pathToFileURL(join(ROOT, 'dist/apps/daemon/src/host'));
    const preload = join(scratchFolder(), 'lock.mjs');
    writeFileSync(
      preload,
      `const { ignoreDiscards, areDiscardsIgnored } = await import('${host}/discard-filter.js');
    if (!areDiscardsIgnored()) ignoreDiscards(), (await import('${host}/restart.js')).restartInPlace();
    if ((await import('node:worker_threads')).isMainThread) (await import('${host}/memory-lock.js')).lockMemory();`,
    );
    const devices = [{ name: 'ram', size: '1G' }];
    const daemon = await startDaemon({ ...config, devices }, { env: { NODE_OPTIONS: `--import=${preload}` } });
    const lockedBytes = (name) =>
      readFileSync(`/proc/${daemon.process.pid}/smaps`, 'utf8')
        .split(/^(?=\w+-\w+ )/m)
        .filter(
          (mapping) => mapping.includes(place) && mapping.includes(`/${name}\n`) && /^VmFlags:.* lo /m.test(mapping),
        )
        .reduce((total, mapping) => total + 1024 * Number(/^Rss: +(\d+)/m.exec(mapping)[1]), 0);
    const noise = makePages(1, 512, 'noise');
    for (let folio = 0; folio < 20; folio++) await daemon.store('ram', folio * 512, noise);
    expect(lockedBytes('pages')).toBeGreaterThanOrEqual(40 * MIB);

    await cliOf(daemon).text('restart');
    await daemon.ready();
    expect(lockedBytes('pages')).toBeGreaterThanOrEqual(40 * MIB);
    expect((await daemon.stats()).sharedMemory.sizeBytes).toBeLessThan(44 * MIB);
    await until(() => lockedBytes('catalog') > 0);
    await daemon.call('DELETE', `/v1/devices/ram/pages/512?count=${19 * 512}`);
    await until(async () => (await daemon.stats()).sharedMemory.sizeBytes < 6 * MIB);
    expect(await daemon.holds('ram', 0, noise)).toBe(true);
  },
);

when(true)('leaves its pages after an internal error with no way to save, and counts them once', async () => {
  const preload = join(scratchFolder(), 'bug.mjs');
  writeFileSync(preload, `process.on('SIGWINCH', () => { throw new Error('a bug'); });`);
  const env = { NODE_OPTIONS: `--import=${preload}` };
  const first = await startDaemon({ ...config, devices: [{ name: 'ram', size: '1G' }] }, { env });
  const noise = makePages(1, 512, 'noise');
  for (let folio = 0; folio < 32; folio++) await first.store('ram', folio * 512, noise);
  const obstacle = join(first.stateDir, 'devices/ram.saved');
  mkdirSync(obstacle);
  expect(await first.stop('SIGWINCH')).toBe(1);
  expect(first.output).toMatch(/An internal error[^]*the next start has them all/);
  rmSync(obstacle, { recursive: true });

  const daemon = await startDaemon(first.config, { folder: first.folder });
  const { residentBytes, sharedMemory } = await daemon.stats();
  expect(sharedMemory.sizeBytes).toBeGreaterThanOrEqual(64 * MIB);
  const touchedKib = /^RssShmem:\s*(\d+)/m.exec(readFileSync(`/proc/${daemon.process.pid}/status`, 'utf8'))[1];
  const ownBytes = daemon.residentBytes - 1024 * Number(touchedKib);
  expect(Math.abs(residentBytes - ownBytes - sharedMemory.sizeBytes)).toBeLessThan(24 * MIB);
  expect(await daemon.holds('ram', 31 * 512, noise)).toBe(true);
  expect(await cliOf(daemon).text('status')).toMatch(/^shared memory +6\d(\.\d)?M in \/dev\/shm\/test-/m);
});

when(true)("feeds systemd's watchdog, with more patience while it starts, restarts and stops", async () => {
  const socket = new NotifySocket(join(scratchFolder(), 'notify'));
  const daemon = new Daemon(config, { env: { NOTIFY_SOCKET: socket.address, WATCHDOG_USEC: '2000000' } });
  const [patient, strict] = [60, 2].map((seconds) => `WATCHDOG=1\nWATCHDOG_USEC=${seconds}000000`);
  let last;
  const nextChange = async () => {
    for (const before = last; last === before;) last = await socket.next();
    return last;
  };
  for (const message of [patient, 'READY=1', strict]) expect(await nextChange()).toBe(message);
  for (let count = 0; count < 2; count++) expect(await socket.next()).toBe(strict);

  await (await daemon.ready()).call('POST', '/v1/restart', {});
  expect(await nextChange()).toMatch(/^RELOADING=1/);
  for (const message of [patient, 'READY=1', strict]) expect(await nextChange()).toBe(message);
  const exited = daemon.stop();
  for (const message of ['STOPPING=1', patient]) expect(await nextChange()).toBe(message);
  expect(await exited).toBe(0);
  socket.close();
});
