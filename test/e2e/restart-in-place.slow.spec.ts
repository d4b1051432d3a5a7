// `zswapd restart`
import { existsSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterEach, beforeEach, expect, it, jest } from '@jest/globals';
import { libc } from '#system';
import { cliWith, failure, launch, outputOf } from '../support/cli.js';
import { cleanUp, MAIN, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { occupy, quietPages, TENANTS } from '../support/tenants.js';

const withNative = libc ? it : it.skip;
const cliOf = ({ stateDir }) => cliWith({ ZSWAPD_STATE_DIR: stateDir });
const isSaved = ({ stateDir }) => existsSync(join(stateDir, 'devices/quiet.saved'));

let place;
let config;

jest.setTimeout(180_000);
beforeEach(() => {
  place = mkdtempSync('/dev/shm/test-');
  const [quiet, busy] = TENANTS.devices;
  config = { sharedMemory: place, devices: [{ ...quiet, backing: { type: 'swapfile' } }, busy] };
});
afterEach(async () => {
  await cleanUp();
  rmSync(place, { recursive: true });
});

withNative('runs what the link to the program now points to, and only if that can start', async () => {
  const folder = scratchFolder();
  const link = join(folder, 'zswapd');
  const install = (name, code) => {
    writeFileSync(join(folder, name), code);
    rmSync(link, { force: true });
    symlinkSync(name, link);
  };
  const program = `await import('${pathToFileURL(MAIN)}');`;
  install('old.mjs', program);
  const daemon = await startDaemon(config, { prefix: ['sh', '-c', 'node=$1; shift 2; exec "$node" "$0" "$@"', link] });
  const cli = cliOf(daemon);
  const tenant = await occupy(daemon);
  await daemon.call('POST', '/v1/devices/quiet/writeback', { index: 0, count: 64 });

  daemon.writeConfig({ ...config, pool: { maxSize: 'plenty' } });
  expect(await cli.run('restart')).toMatchObject(failure(2, /not restarted.*pool.maxSize must be/));
  daemon.writeConfig({ ...config, stateDir: './other' });
  expect(await cli.run('restart')).toMatchObject(failure(2, /Changing stateDir/));
  daemon.writeConfig(config);
  install('broken.mjs', `throw new Error('half installed');`);
  expect(await cli.run('restart')).toMatchObject(failure(2, /not restarted.*half installed/));
  await tenant.isServed();
  await tenant.stop();

  install('new.mjs', `console.log('the new program');${program}`);
  expect(await cli.json('restart')).toMatchObject({ pid: daemon.process.pid, savesBecause: null });
  await daemon.ready();
  expect(daemon.output).toContain('the new program');
  expect(isSaved(daemon)).toBe(false);
  expect(await daemon.holds('quiet', 0, quietPages)).toBe(true);
  expect(await daemon.stop()).toBe(0);
  expect([isSaved(daemon), readdirSync(place)]).toEqual([true, []]);
});

withNative('goes through the disk when the next process would not find the pages, and says so', async () => {
  const daemon = await startDaemon(config);
  await occupy(daemon);
  daemon.writeConfig({ ...config, sharedMemory: 'off' });
  expect(await cliOf(daemon).text('restart')).toContain('went through the disk. sharedMemory has changed');
  expect(readdirSync(place)).toEqual([]);
  await (await daemon.ready()).store('quiet', 256, quietPages);
  expect(await cliOf(daemon).text('restart')).toContain('went through the disk. sharedMemory is off');
  expect(await (await daemon.ready()).holds('quiet', 0, Buffer.concat([quietPages, quietPages]))).toBe(true);
});

withNative('saves the pages if it is told to stop while the new process loads', async () => {
  const preload = join(scratchFolder(), 'stop.mjs');
  const onceHeard = `process.on('newListener', (name) => name === 'SIGPWR' && process.kill(process.pid, 'SIGTERM'))`;
  writeFileSync(preload, `if (process.env.ZSWAPD_AFTER_RESTART) ${onceHeard};`);
  const daemon = await startDaemon(config, { env: { NODE_OPTIONS: `--import=${preload}` } });
  await occupy(daemon);
  expect(await cliOf(daemon).run('restart')).toMatchObject(failure(1, /has ended instead of restarting/));
  expect(await daemon.exited).toBe(0);
  expect([isSaved(daemon), readdirSync(place)]).toEqual([true, []]);
});

(existsSync('/usr/bin/qemu-io') ? withNative : it.skip)('is only a pause for a client that reconnects', async () => {
  const daemon = await startDaemon(config);
  const image = `driver=nbd,server.type=unix,server.path=${daemon.nbd.path},export=busy,reconnect-delay=100`;
  const qemu = launch('qemu-io', ['--image-opts', image]);
  let [rounds, isRestarted] = [0, false];
  const restarting = until(() => rounds > 1)
    .then(() => cliOf(daemon).text('restart'))
    .finally(() => (isRestarted = true));
  const ask = async (command) => {
    const prompts = () => qemu.output().stdout.split('qemu-io>').length;
    const before = await until(() => prompts() > 1 && prompts());
    qemu.child.stdin.write(`${command}\n`);
    await until(() => prompts() > before, 100_000);
  };
  await ask('write -P 77 1M 1M');
  for (; !isRestarted; rounds++) for (const verb of ['write', 'read']) await ask(`${verb} -P ${rounds % 256} 0 64k`);
  await ask('read -P 77 1M 1M');
  qemu.child.stdin.end();
  expect(await restarting).toContain('The pages stayed in shared memory');
  const output = await outputOf(qemu);
  expect(output).toContain('read 1048576/1048576');
  expect(output).not.toMatch(/fail|error/i);
});
