// All of lockMemory together, under real swapping, is tried in a guest: see test/interop/host-swap.spec.ts.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterEach, describe, expect, it, jest } from '@jest/globals';
import { libc } from '#system';
import { cleanUp as closeGuests, frontEnd } from '../../libs/vhost-user/src/testing/rig.js';
import { cleanUp, Daemon, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { NotifySocket } from '../support/notify-socket.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';
import { occupy, TENANTS } from '../support/tenants.js';

const MIB = 2 ** 20;
const CAP_IPC_LOCK = 14n;
const CAP_SYS_RESOURCE = 24n;

const statusOf = (pid, name) =>
  new RegExp(`^${name}:\\s*(\\w+)`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1];
const mibOf = (daemon, name) => Number(statusOf(daemon.process.pid, name)) / 1024;
const dataMibOf = (daemon) => mibOf(daemon, 'RssAnon') + mibOf(daemon, 'RssShmem');
const has = (capability) => Boolean(libc) && ((BigInt(`0x${statusOf('self', 'CapEff')}`) >> capability) & 1n) === 1n;
const when = (condition) => (condition ? it : it.skip);

jest.setTimeout(180_000);
afterEach(() => (closeGuests(), cleanUp()));

describe('lockMemory', () => {
  async function refusal(config, options) {
    const daemon = new Daemon(config, options);
    expect(await daemon.exited).toBe(2);
    expect(existsSync(daemon.stateDir)).toBe(false);
    return daemon.output;
  }

  it('refuses to start without native calls', async () => {
    const output = await refusal({ lockMemory: true }, { env: { ZSWAPD_NATIVE: 'off' } });
    expect(output).toContain('lockMemory needs native calls');
  });

  when(libc && existsSync('/usr/bin/prlimit'))('names each right that it lacks, before it opens anything', async () => {
    const withoutRights = process.getuid() === 0 ? ['setpriv', '--bounding-set=-ipc_lock,-sys_resource'] : [];
    const prefix = ['prlimit', '--memlock=65536', ...withoutRights];
    const output = await refusal({}, { args: ['--lock-memory'], prefix });
    expect(output).toMatch(/cannot lock memory.*RLIMIT_MEMLOCK, CAP_IPC_LOCK/);
    expect(output).toMatch(/cannot become an I\/O flusher.*CAP_SYS_RESOURCE/);
    expect(output).toMatch(/OOM killer.*CAP_SYS_RESOURCE/);
  });

  when(libc)("gets by without sched_getscheduler and sched_setscheduler, as with musl's", async () => {
    const [source, shim] = ['musl.c', 'musl.so'].map((name) => join(scratchFolder(), name));
    const failing = (name) => `int ${name}() { errno = ENOSYS; return -1; }`;
    writeFileSync(source, `#include <errno.h>\n${failing('sched_getscheduler')}\n${failing('sched_setscheduler')}`);
    await run('cc', ['-shared', '-fPIC', '-o', shim, source]);
    const script = `const { claimReserve, reserveWarnings } = await import('${ROOT}dist/apps/daemon/src/host/reserve.js');
      const isRefused = () => reserveWarnings().some((warning) => warning.includes('real-time scheduling was refused'));
      console.log(isRefused(), (claimReserve(), isRefused()));`;
    const output = await run('env', [`LD_PRELOAD=${shim}`, process.execPath, '--input-type=module', '-e', script]);
    const isAllowed = await run('chrt', ['--rr', '1', 'true']).then(
      () => true,
      () => false,
    );
    expect(output).toBe(`true ${!isAllowed}\n`);
  });

  /** Where CAP_SYS_RESOURCE is not to be had, as in most containers, the lock is applied alone. */
  function startLocked(config) {
    if (has(CAP_SYS_RESOURCE)) return startDaemon({ ...config, lockMemory: true });
    const host = pathToFileURL(join(ROOT, 'dist/apps/daemon/src/host'));
    const preload = join(scratchFolder(), 'lock.mjs');
    writeFileSync(
      preload,
      `import { isMainThread } from 'node:worker_threads';
      import { areDiscardsIgnored, ignoreDiscards } from '${host}/discard-filter.js';
      import { lockMemory } from '${host}/memory-lock.js';
      import { restartInPlace } from '${host}/restart.js';
      if (!areDiscardsIgnored()) ignoreDiscards(), restartInPlace();
      if (isMainThread) lockMemory();`,
    );
    return startDaemon(config, { env: { NODE_OPTIONS: `--import=${preload}` } });
  }

  when(has(CAP_IPC_LOCK))("does not pin a guest's RAM", async () => {
    const daemon = await startLocked({ devices: [{ name: 'vm', size: '1M', sockets: { vhostUser: 'vm.vhost' } }] });
    const front = await frontEnd().connect(join(daemon.folder, 'vm.vhost'));
    await front.ring.read(0, MIB);
    const mappings = readFileSync(`/proc/${daemon.process.pid}/smaps`, 'utf8').split(/^(?=\w+-\w+ )/m);
    const areLocked = (name) => mappings.filter((one) => one.includes(name)).map((one) => /^VmFlags:.* lo /m.test(one));
    expect(new Set(areLocked('memfd:test-guest'))).toEqual(new Set([false]));
    expect(areLocked('[stack]')).toEqual([true]);
  });

  when(has(CAP_IPC_LOCK))('keeps code resident, takes only what it uses, and gives that back', async () => {
    const daemon = await startLocked({ pool: { maxSize: '1G' }, devices: [{ name: 'ram', size: '1G' }] });
    const [noise, text] = [makePages(1, 512, 'noise'), makePages(2, 512, 'text')];
    const mappings = readFileSync(`/proc/${daemon.process.pid}/smaps`, 'utf8').split(/^(?=\w+-\w+ )/m);
    const code = mappings.filter((mapping) => /^\S+ r-xp .* \//.test(mapping));
    expect(code.length).toBeGreaterThan(2);
    for (const mapping of code) expect(mapping).toMatch(/^Size: +(\d+) kB$[^]*^Rss: +\1 kB$[^]*^VmFlags:.* lo /m);
    expect(dataMibOf(daemon)).toBeLessThan(200);

    for (let folio = 0; folio < 64; folio++) await daemon.call('PUT', `/v1/devices/ram/pages/${folio * 512}`, noise);
    expect((await daemon.stats()).poolBytes).toBeGreaterThanOrEqual(128 * MIB);
    const fullMib = dataMibOf(daemon);
    // One folio stays, so that the memory cannot go back by the collection of whole arenas alone.
    await daemon.call('PUT', '/v1/devices/ram/pages/100000', text);
    await daemon.call('DELETE', `/v1/devices/ram/pages/0?count=${64 * 512}`);
    await until(() => dataMibOf(daemon) < fullMib - 110);

    // A worker thread's heap comes and goes, which V8 does not survive under a plain mlockall.
    await daemon.call('POST', '/v1/devices/ram/recompress', {});
    expect((await daemon.stats()).recompression.recompressedPages).toBeGreaterThan(0);
    expect(text.equals(await daemon.call('GET', '/v1/devices/ram/pages/100000?count=512'))).toBe(true);
    expect(await daemon.stop()).toBe(0);
  });
});

(libc ? describe : describe.skip)('notifications to systemd', () => {
  it.each([
    ['a path', () => join(scratchFolder(), 'notify')],
    ['an abstract name', () => `@zswapd-test-${process.pid}`],
  ])('follow the daemon through start, reload and stop, on %s', async (_, makeAddress) => {
    const socket = new NotifySocket(makeAddress());
    const daemon = new Daemon({}, { env: { NOTIFY_SOCKET: socket.address } });
    expect(await socket.next()).toBe('READY=1');
    expect(existsSync(daemon.nbd.path)).toBe(true);
    await daemon.ready();

    // A bad config must end the reload too, or systemd would wait for it.
    for (const maxSize of ['7M', 'plenty']) {
      daemon.writeConfig({ pool: { maxSize } });
      const askedMicroseconds = process.hrtime.bigint() / 1000n;
      daemon.process.kill('SIGHUP');
      const [, microseconds] = /^RELOADING=1\nMONOTONIC_USEC=(\d+)$/.exec(await socket.next());
      expect(Number(BigInt(microseconds) - askedMicroseconds)).toBeGreaterThanOrEqual(0);
      expect(await socket.next()).toBe('READY=1');
      expect((await daemon.call('GET', '/v1/pool')).maxSize).toBe(7 * MIB);
    }

    const exited = daemon.stop();
    expect(await socket.next()).toBe('STOPPING=1');
    expect(await exited).toBe(0);
    socket.close();
  });

  it('wait for a full socket without holding up a page, and then arrive in order', async () => {
    const socket = new NotifySocket(join(scratchFolder(), 'notify'));
    const fillerCount = socket.fill();
    const daemon = await startDaemon(TENANTS, { env: { NOTIFY_SOCKET: socket.address } });
    const tenant = await occupy(daemon);
    await daemon.reload(TENANTS);
    await tenant.isServed();
    for (let count = 0; count < fillerCount; count++) await socket.next();
    for (const message of [/^READY=1/, /^RELOADING=1/, /^READY=1/]) expect(await socket.next()).toMatch(message);
    socket.fill();
    expect(await daemon.stop()).toBe(0);
    socket.close();
  });

  it('do not stop the daemon when nobody listens', async () => {
    const daemon = await startDaemon({}, { env: { NOTIFY_SOCKET: join(scratchFolder(), 'absent') } });
    await until(() => /Cannot send READY=1 to systemd .*ENOENT/.test(daemon.output));
    expect(await daemon.stop()).toBe(0);
  });
});
