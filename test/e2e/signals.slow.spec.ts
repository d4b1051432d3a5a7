import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, it, jest } from '@jest/globals';
import { libc } from '#system';
import { launch } from '../support/cli.js';
import { cleanUp, Daemon, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { run } from '../support/programs.js';
import { expectPagesKept, occupy, quietPages, TENANTS } from '../support/tenants.js';

jest.setTimeout(180_000);
afterEach(cleanUp);

const named = (words) => words.split(' ').map((word) => `SIG${word}`);
const native = (items) => (libc ? items : []);
const STOPPING = [...named('TERM INT QUIT ABRT XCPU PWR'), ...native(named('SEGV BUS ILL FPE TRAP SYS'))];
const REAL_TIME = Array.from({ length: 30 }, (_, index) => 35 + index);
const HARMLESS = [
  ...named('HUP USR1 USR2 ALRM VTALRM PROF IO STKFLT PIPE XFSZ CHLD URG WINCH CONT TSTP TTIN'),
  ...native(['SIGTTOU', ...REAL_TIME]),
];
/** Should a debugger open, it takes a free port and not the usual one. */
const env = { NODE_OPTIONS: '--inspect-port=127.0.0.1:0' };
const when = (condition) => (condition ? it : it.skip);

function send(daemon, signals) {
  for (const signal of signals) process.kill(daemon.process.pid, signal);
}

function preloading(source) {
  const path = join(scratchFolder(), 'preload.mjs');
  writeFileSync(path, `import { isMainThread } from 'node:worker_threads';\nif (isMainThread) { ${source} }`);
  return { NODE_OPTIONS: `${env.NODE_OPTIONS} --import=${path}` };
}

it('goes on serving through every other signal, and opens no debugger', async () => {
  const daemon = await startDaemon(TENANTS, { env });
  const tenant = await occupy(daemon);
  for (const signal of HARMLESS) {
    send(daemon, [signal]);
    await tenant.isServed();
  }
  expect(daemon.output).toContain('SIGUSR2 is ignored');
  expect(daemon.output).not.toMatch(/Debugger/);
  expect(await daemon.holds('quiet', 0, quietPages)).toBe(true);
});

it('saves every page on each signal that stops it, whatever signals come during the save', async () => {
  const folder = scratchFolder();
  for (const signal of STOPPING) {
    const daemon = await startDaemon(TENANTS, { folder, env });
    expect([signal, (await daemon.call('GET', '/healthz')).status]).toEqual([signal, 'ok']);
    await occupy(daemon);
    send(daemon, [signal]);
    await until(() => daemon.output.includes(`${signal}: saving`) || daemon.process.signalCode);
    for (const more of [...named('TERM INT QUIT HUP USR2'), signal]) daemon.process.kill(more);
    await daemon.exited;
    expect([signal, daemon.output]).toEqual([signal, expect.stringContaining('every page is saved')]);
    expect(daemon.output).not.toContain('reloaded');
  }
  await expectPagesKept({ config: TENANTS, folder });
});

when(libc)('still dies of a real memory fault, and does not hang on it', async () => {
  const fault = `const { libc } = await import('${ROOT}dist/libs/system/src/index.js');
    process.on('SIGWINCH', () => libc.bind('int strlen(uintptr_t)')(8));`;
  const daemon = await startDaemon(TENANTS, { env: preloading(fault), prefix: ['prlimit', '--core=0'] });
  expect(await daemon.stop('SIGWINCH')).toBe('SIGSEGV');
});

it('survives signals while it reads its config, and closes a debugger that opened before its code ran', async () => {
  const folder = scratchFolder();
  const [reached, open] = [join(folder, 'reached'), join(folder, 'open')];
  writeFileSync(
    join(folder, 'slow.mjs'),
    `import { existsSync, writeFileSync } from 'node:fs';
    export { default } from '${ROOT}examples/driver-plugin.mjs';
    writeFileSync('${reached}', '');
    while (!existsSync('${open}')) await new Promise((resolve) => setTimeout(resolve, 10));`,
  );
  const early = `process.kill(process.pid, 'SIGUSR1');
    const { url } = await import('node:inspector');
    while (!url()) await new Promise((resolve) => setTimeout(resolve, 10));`;
  const daemon = new Daemon({ ...TENANTS, plugins: ['./slow.mjs'] }, { folder, env: preloading(early) });
  await until(() => existsSync(reached));
  send(daemon, HARMLESS);
  await sleep(100);
  writeFileSync(open, '');
  await daemon.ready();
  const [, address] = /Debugger listening on ws:\/\/([\d.:]+)/.exec(daemon.output);
  await expect(fetch(`http://${address}/json`)).rejects.toThrow();
  await until(() => daemon.output.includes('Reloaded the config'));
});

it('keeps the saved pages, and never says that it is ready, when it is stopped while it starts', async () => {
  const first = await startDaemon(TENANTS);
  await occupy(first);
  await first.stop();
  // The start deletes this file once it has locked the folder, before it opens the devices.
  const stale = join(first.stateDir, 'daemon.json');
  writeFileSync(stale, '');
  const stopThen = `(await import('node:fs')).watch('${stale}', () => process.kill(process.pid, 'SIGTERM')).unref();`;
  const daemon = new Daemon(TENANTS, { folder: first.folder, env: preloading(stopThen) });
  expect(await daemon.exited).toBe(0);
  expect(daemon.output).not.toMatch(/ready/i);
  await expectPagesKept(first);
});

const canUnshare = await run('unshare', ['--pid', '--fork', 'true']).then(
  () => true,
  () => false,
);
const childOf = (pid) => parseInt(readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8'));
const AS_FIRST_PROCESS = ['unshare', '--pid', '--fork', '--kill-child', '--mount-proc'];

it.each([['', []], ...(canUnshare ? [[", as a container's first process", AS_FIRST_PROCESS]] : [])])(
  'stops cleanly on SIGTERM to npm start%s',
  async (_, prefix) => {
    const folder = scratchFolder();
    const [stateDir, file] = [join(folder, 'state'), join(folder, 'config.json')];
    writeFileSync(file, JSON.stringify({ ...TENANTS, stateDir, http: { listen: '127.0.0.1:0' } }));
    const [command, ...args] = [...prefix, 'npm', 'start', '--', '--config', file];
    const npm = launch(command, args, { cwd: ROOT });
    await until(() => npm.output().stdout.includes('is ready'));
    const { pid } = JSON.parse(readFileSync(join(stateDir, 'daemon.json'), 'utf8'));
    await occupy({ nbd: { path: join(stateDir, 'nbd.sock') } });
    process.kill(prefix.length > 0 ? childOf(npm.child.pid) : npm.child.pid);
    const isStopped = await until(() => npm.output().stderr.includes('every page is saved'), 20_000).catch(() => false);
    // A daemon that the signal missed would outlive the test.
    if (!isStopped && prefix.length === 0) process.kill(pid);
    expect([isStopped, (await npm.ended).code]).toEqual([true, 0]);
    await expectPagesKept({ config: TENANTS, folder });
  },
);

when(canUnshare)("stops as a container's first process while it still reads its config", async () => {
  const folder = scratchFolder();
  writeFileSync(
    join(folder, 'endless.mjs'),
    `console.log('loading'); await new Promise(() => setInterval(() => {}, 1000));`,
  );
  const daemon = new Daemon({ plugins: ['./endless.mjs'] }, { folder, prefix: AS_FIRST_PROCESS });
  await until(() => daemon.output.includes('loading'));
  process.kill(childOf(daemon.process.pid));
  await until(() => daemon.process.exitCode === 0, 10_000);
});
