import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, jest } from '@jest/globals';
import { NbdClient } from '../../libs/nbd/src/testing/client.js';
import { cliWith, failure, launch, outputOf } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(180_000);
const DEVICES = [
  { name: 'swap0', size: '64M', backing: { type: 'swapfile' } },
  { name: 'ram', size: '8M' },
];
let daemon;
let cli;

beforeAll(async () => {
  daemon = await startDaemon({ devices: DEVICES });
  cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  await daemon.call('PUT', '/v1/devices/swap0/pages/0', makePages(1, 240, 'text'));
  await daemon.call('PUT', '/v1/devices/ram/pages/0', makePages(2, 120, 'heap'));
});
afterAll(cleanUp);

describe('finding the daemon', () => {
  it('takes its options before or after the subcommand', async () => {
    const bare = cliWith({ XDG_STATE_HOME: scratchFolder() });
    for (const args of [
      ['--json', '--state-dir', daemon.stateDir, 'devices', 'show', 'ram'],
      ['devices', '--config', daemon.configFile, 'show', 'ram', '--json'],
      ['devices', 'show', 'ram', '--url', daemon.url, '--token', daemon.token, '--json'],
    ]) {
      expect(JSON.parse(await bare.text(...args)).name).toBe('ram');
    }
  });

  it('prints tokens, of which the read-only one can only look', async () => {
    expect(await cli.text('token')).toBe(`${daemon.token}\n`);
    const { token } = await cli.json('token', '--read-only');
    expect(await cli.text('status', '--token', token)).toContain('swap0');
    expect(await cli.run('compact', '--token', token)).toMatchObject(failure(4, /read-only/));
    expect(await cli.run('token', '--state-dir', scratchFolder())).toMatchObject(failure(4, /no token in/));
  });

  it('loads nothing heavy', async () => {
    const [hooks, log] = ['hooks.mjs', 'log'].map((name) => join(scratchFolder(), name));
    writeFileSync(
      hooks,
      `import { appendFileSync } from 'node:fs';
      import { register } from 'node:module';
      import { isMainThread } from 'node:worker_threads';
      if (isMainThread) register(import.meta.url);
      export const load = (url, context, next) => (appendFileSync(${JSON.stringify(log)}, url + '\\n'), next(url, context));`,
    );
    await cliWith({ NODE_OPTIONS: `--import ${hooks}` }).text('status', '--config', daemon.configFile);
    const urls = readFileSync(log, 'utf8');
    expect(new Set(urls.match(/(?<=node_modules\/)[^/]+/g))).toEqual(new Set(['commander', 'yaml']));
    expect(urls.match(/dist\/libs\/(?!client\/).*/g).sort()).toEqual([
      'dist/libs/system/src/errors.js',
      'dist/libs/system/src/files.js',
      'dist/libs/system/src/shell-word.js',
    ]);
  });
});

describe('mistakes', () => {
  it.each([
    ['stauts', 2, /Did you mean status/],
    ['devices rm ram', 2, /one of list, show, create, set, remove, not "rm"/],
    ['devices set ram', 2, /Say what to change.*--mem-limit/],
    ['devices create x --backing image', 2, /--backing-path is missing/],
    ['cgroups set /a --zswap-max 1,5G', 2, /--zswap-max must be a size/],
    ['pool set --codecs zstd:x', 2, /--codecs /],
    ['status --watch 0', 2, /number of seconds/],
    ['status --url ftp://x', 2, /must be http/],
    ['serve --token x --http bad', 2, /ZSWAPD_TOKEN/],
    ['devices show nothing', 1, /no device "nothing"/],
    ['writeback ram', 1, /no backing store/],
    ['status --token wrong', 4, /token is wrong/],
  ])('zswapd %s', async (line, code, pattern) => {
    expect(await cli.run(...line.split(' '))).toMatchObject(failure(code, pattern));
  });

  it('says how to find or start a daemon', async () => {
    expect(await cli.run('status', '--state-dir', scratchFolder())).toMatchObject(failure(3, /zswapd serve/));
    expect(await cli.run('status', '--url', `unix:${scratchFolder()}/none`)).toMatchObject(failure(3, /No answer/));
  });

  it('helps, with examples and exit codes', async () => {
    expect(await cli.text('--help')).toMatch(/Examples:[^]*Exit codes:/);
    expect(await cli.text('help', 'status')).toMatch(/--state-dir[^]*RATIO/);
  });

  it('leaves quietly when its reader has gone, and fails when the output cannot be written', async () => {
    const watcher = cli.start('status', '--watch', '0.1');
    watcher.child.stdout.once('data', () => watcher.child.stdout.destroy());
    expect(await watcher.ended).toMatchObject({ code: 0, stderr: '' });
    const { spawnargs } = watcher.child;
    const full = launch('sh', ['-c', '"$0" "$1" --version >/dev/full', ...spawnargs]);
    expect(await full.ended).toMatchObject(failure(1, /ENOSPC/));
  });
});

describe('commands', () => {
  it('marks, recompresses, writes back, reclaims and compacts', async () => {
    expect(await cli.json('idle', '--age', '1h')).toEqual({ swap0: { markedPages: 0 }, ram: { markedPages: 0 } });
    expect(await cli.text('idle', 'swap0')).toBe('swap0: marked 240 pages idle\n');
    expect(await cli.text('recompress', '--type', 'idle')).toMatch(/^swap0: recompressed 240 pages.*\nram: no page/);
    expect(await cli.text('writeback', '--index', 0, '--count', 24)).toMatch(
      /^swap0: wrote back 24 pages, freeing .*\n$/,
    );
    expect((await cli.json('reclaim', '--size', '1K')).reclaimedBytes).toBeGreaterThanOrEqual(1024);
    expect(await cli.text('compact')).toMatch(/^Freed \d/);
  });

  it("shows a table that adds up to the daemon's figures", async () => {
    const text = await cli.text('status', '--bytes');
    const stats = await daemon.stats();
    const [headings, swap0, ram, metadata, total] = text.split('\n').map((line) => line.split(/ +/));
    expect(headings).toEqual(['NAME', 'SIZE', 'DATA', 'COMPR', 'RAM', 'ON-DISK', 'RATIO']);
    const memoryBytes = stats.poolBytes + stats.metadataBytes;
    const sizes = [72 * 2 ** 20, 360 * 4096, stats.compressedBytes, memoryBytes, stats.backingPages * 4096];
    expect(total).toEqual(['total', ...sizes.map(String), ((stats.storedPages * 4096) / memoryBytes).toFixed(2)]);
    expect(Number(swap0[4]) + Number(ram[4]) + Number(metadata[1])).toBe(memoryBytes);
    expect(text).toMatch(new RegExp(`writeback +${stats.counters.written_back_pages} pages written back`));
    expect(text).toMatch(/recompression +240 pages, saving/);
  });

  it('makes cgroups, and draws their tree', async () => {
    await cli.text('cgroups', 'set', '/vms/a', '--zswap-max', '1M');
    await cli.text('cgroups', 'set', '/vms-old');
    expect(await cli.json('cgroups', 'set', 'vms', '--writeback', 'off')).toMatchObject({ writeback: false });
    expect(await cli.text('cgroups')).toMatch(
      /\n\/ .*\n├─vms .* off\n│ └─a .* 1M .* off \(inherited\)\n└─vms-old .* on\n$/,
    );
    await cli.text('cgroups', 'remove', '/vms-old');
    expect((await cli.json('cgroups')).map(({ path }) => path)).toEqual(['/', '/vms', '/vms/a']);
  });

  it('makes, changes and removes a device', async () => {
    const made = await cli.json(
      'devices',
      'create',
      'd',
      '--size',
      '1M',
      '--backing-path',
      'd.bin',
      '--after-crash',
      'reset',
    );
    expect(made).toMatchObject({
      afterCrash: 'reset',
      backing: { type: 'swapfile', path: join(daemon.stateDir, 'd.bin') },
    });
    const changed = await cli.text('devices', 'set', 'd', '--mem-limit', '64K', '--idle-writeback-age', '2m');
    expect(changed).toMatch(/limit 64K[^]*after 120s/);
    await daemon.call('PUT', '/v1/devices/d/pages/0', makePages(3, 2));
    expect(await cli.text('devices')).toMatch(/\nd +1M +8K .* swapfile +ok\n/);
    expect(await cli.run('devices', 'remove', 'd')).toMatchObject(failure(2, /8K on it.*--yes/));
    await cli.text('devices', 'remove', 'd', '--yes');
    expect((await daemon.request('GET', '/v1/devices/d')).status).toBe(404);
  });

  it('changes the pool', async () => {
    const flags = '--driver fixed --driver-options {"blockSize":2048} --max-size 32M --dedup on --codecs deflate:9';
    await cli.text('pool', 'set', ...flags.split(' '), '--automatic', 'off');
    const shown = await cli.text('pool');
    expect(shown).toMatch(
      /of 32M[^]*fixed {"blockSize":2048}[^]*dedup +on[^]*deflate 9 on command[^]*draining +zsmalloc/,
    );
    expect(await cli.text('drivers')).toMatch(/\nfixed +built in +no +yes\n/);
  });

  it('resets only when told to, and only with --force under a client', async () => {
    const nbd = await NbdClient.connect(daemon.nbd, 'ram');
    expect(await cli.run('reset', 'ram')).toMatchObject(failure(2, /erases the 480K on ram.*--yes/));
    expect(await cli.run('reset', 'ram', '--yes')).toMatchObject(failure(1, /Clients have.*--force/));
    expect((await daemon.call('GET', '/v1/devices/ram')).storedPages).toBe(120);
    expect(await cli.json('reset', 'ram', '--yes', '--force')).toMatchObject({ storedPages: 0 });
    await nbd.closed;
  });
});

it('watches through a crash, shows the loss without shared memory, and mends it as the log says', async () => {
  daemon = await daemon.restart({ config: { ...daemon.config, sharedMemory: 'off' } });
  for (const name of ['swap0', 'ram']) await daemon.call('PUT', `/v1/devices/${name}/pages/0`, makePages(4, 1));
  const watcher = cli.start('status', '--watch', '0.3', '--json');
  await until(() => watcher.output().stdout);
  daemon = await daemon.restart({ signal: 'SIGKILL' });
  await until(() => watcher.output().stdout.includes('"state":"lost"'));
  watcher.child.kill();
  expect((await watcher.ended).stderr).toMatch(/^zswapd: No /);

  expect(await cli.text('status')).toMatch(/LOST +Device swap0 lost its pages/);
  expect(await cli.run('export', 'swap0', '-')).toMatchObject(failure(1, /zswapd reset swap0/));
  const typed = /zswapd (reset swap0 [^"\n]+)/.exec(daemon.output)[1];
  await outputOf(cliWith({ XDG_STATE_HOME: scratchFolder() }).start(...typed.split(' ')));
  await cli.text('reset', 'ram');
  expect(await daemon.call('GET', '/healthz')).toMatchObject({ status: 'ok' });
});
