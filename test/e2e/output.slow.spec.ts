// Whatever becomes of the daemon's standard output and standard error, it serves pages and saves them.
import { execFileSync } from 'node:child_process';
import { closeSync, constants, existsSync, openSync, readFileSync, readSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { libc } from '#system';
import { cleanUp, Daemon, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { expectPagesKept, occupy, TENANTS } from '../support/tenants.js';

jest.setTimeout(120_000);

const descriptors = [];
afterEach(async () => {
  await cleanUp();
  for (const descriptor of descriptors.splice(0)) closeSync(descriptor);
});

function openWithoutBlocking(path) {
  descriptors.push(openSync(path, constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOCTTY));
  return descriptors.at(-1);
}

function untilItWouldBlock(step) {
  try {
    for (;;) step();
  } catch (error) {
    if (error.code !== 'EAGAIN') throw error;
  }
}

function readAll(descriptor) {
  const buffer = Buffer.alloc(65_536);
  let text = '';
  untilItWouldBlock(() => (text += buffer.toString('utf8', 0, readSync(descriptor, buffer))));
  return text;
}

function fullPipe() {
  const path = join(scratchFolder(), 'pipe');
  execFileSync('mkfifo', [path]);
  const descriptor = openWithoutBlocking(path);
  untilItWouldBlock(() => writeSync(descriptor, '\n'.repeat(4096)));
  return { path, descriptor };
}

/** A terminal on which somebody has typed Ctrl-S. */
function stoppedTerminal() {
  const descriptor = openWithoutBlocking('/dev/ptmx');
  libc.bind('int unlockpt(int)')(descriptor);
  const path = libc.bind('const char *ptsname(int)')(descriptor);
  openWithoutBlocking(path);
  writeSync(descriptor, '\x13');
  return { path };
}

/** A plugin that prints and warns whenever the daemon gets SIGWINCH. */
function talkativePlugin() {
  const path = join(scratchFolder(), 'talkative.mjs');
  writeFileSync(
    path,
    `export { default } from '${new URL('../../examples/driver-plugin.mjs', import.meta.url)}';
    process.on('SIGWINCH', () => (console.log('out'), console.error('error'), process.emitWarning('a warning')));`,
  );
  return path;
}

/** Learns of the start from the state folder, since the output may never come. */
async function startRedirected(redirection, env = {}) {
  const prefix = ['sh', '-c', `exec "$@" ${redirection}`, 'sh'];
  const daemon = new Daemon({ ...TENANTS, plugins: [talkativePlugin()] }, { prefix, env });
  await until(() => existsSync(join(daemon.stateDir, 'daemon.json')));
  daemon.output += 'is ready';
  return daemon.ready();
}

/** Each reload of this config logs a hundred long lines. */
async function floodUntilDropped(daemon) {
  const good = daemon.config;
  daemon.writeConfig({ ...good, ...Object.fromEntries(Array.from({ length: 100 }, (_, key) => [`key${key}`, 1])) });
  await until(async () => {
    daemon.process.kill('SIGHUP');
    return (await daemon.metrics()).zswapd_log_dropped_lines_total > 0;
  });
  daemon.writeConfig(good);
}

async function expectServedAndSaved(daemon) {
  const tenant = await occupy(daemon);
  daemon.process.kill('SIGWINCH');
  await daemon.call('POST', '/v1/devices', { name: 'logged', size: '1M' });
  await tenant.isServed();
  expect(await daemon.stop()).toBe(0);
  await expectPagesKept(daemon);
}

it.each([
  ['a full pipe', () => `>${fullPipe().path} 2>&1`, {}],
  ['a full pipe, without native calls', () => `>${fullPipe().path} 2>&1`, { ZSWAPD_NATIVE: 'off' }],
  ...(libc ? [['a stopped terminal', () => `>${stoppedTerminal().path} 2>&1`, {}]] : []),
  ['a full disk', () => '>/dev/full 2>&1', {}],
  ['closed', () => '<&- >&- 2>&-', {}],
  ['open for reading only', () => '1</dev/null 2</dev/null', {}],
])('serves and saves when its output is %s', async (_, redirection, env) => {
  await expectServedAndSaved(await startRedirected(redirection(), env));
});

it("serves and saves when its output is a socket that nobody reads, as a hung journal's", async () => {
  const daemon = await startDaemon(TENANTS);
  daemon.process.stderr.pause();
  daemon.process.once('exit', () => daemon.process.stderr.resume());
  await floodUntilDropped(daemon);
  await expectServedAndSaved(daemon);
});

it('serves and saves when the reader of its output has gone', async () => {
  const daemon = await startDaemon(TENANTS);
  for (const stream of [daemon.process.stdout, daemon.process.stderr]) stream.destroy();
  await expectServedAndSaved(daemon);
});

it('keeps the first lines for a reader that comes back, whole, and tells how many it dropped', async () => {
  const pipe = fullPipe();
  const daemon = await startRedirected(`2>${pipe.path}`);
  await floodUntilDropped(daemon);
  let log = '';
  await until(() => /lines of output were dropped.*\n/.test((log += readAll(pipe.descriptor))));
  const messages = log.match(/.+(?=\n)/g).map((line) => JSON.parse(line).msg);
  expect(messages).toContain('Ready');
  const told = parseInt(messages.find((message) => message.includes('were dropped')));
  expect(told).toBeGreaterThan(0);
  expect(told).toBeLessThanOrEqual((await daemon.metrics()).zswapd_log_dropped_lines_total);
});

it('writes every line to a file, warnings as JSON too, before it exits', async () => {
  const file = join(scratchFolder(), 'log');
  const daemon = await startRedirected(`2>${file}`);
  daemon.process.kill('SIGWINCH');
  await until(() => daemon.output.includes('out\n'));
  expect(await daemon.stop()).toBe(0);
  expect(readFileSync(file, 'utf8').trim().split('\n')).toEqual([
    expect.stringContaining('"msg":"Ready"'),
    'error',
    expect.stringMatching(/^\{"level":"warn".*a warning/),
    expect.stringContaining('SIGTERM: saving'),
    expect.stringContaining('every page is saved'),
  ]);
});
