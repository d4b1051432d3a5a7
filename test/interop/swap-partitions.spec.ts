// Swap files that fallocate made, and partitions, for which loop devices stand in where they can be made.
import { spawnSync } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it, jest } from '@jest/globals';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { run } from '../support/programs.js';

jest.setTimeout(180_000);

const LENGTH_BYTES = 2 ** 23;
const folder = scratchFolder();
const loops = [];

function allocate(name) {
  spawnSync('fallocate', ['-l', String(LENGTH_BYTES), join(folder, name)]);
  return join(folder, name);
}

function attach(name) {
  const { status, stdout } = spawnSync('losetup', ['--find', '--show', allocate(name)], { encoding: 'utf8' });
  if (status !== 0) return undefined;
  loops.push(stdout.trim());
  return loops.at(-1);
}

afterAll(async () => {
  await cleanUp();
  for (const loop of loops) await run('losetup', ['--detach', loop]);
});

/** A blank medium, one with a file system, and one with the kernel's swap: as files, and as partitions if possible. */
async function makeMedia() {
  const media = [];
  for (const [kind, make] of Object.entries({ file: allocate, partition: attach })) {
    for (const [holds, maker] of [['blank'], ['ext4', 'mkfs.ext4'], ['swap', 'mkswap']]) {
      const name = `${holds}-${kind}`;
      const path = make(name);
      if (path && maker) await run(maker, ['-q', path]);
      if (path) media.push({ name, holds, path, before: readFileSync(path), blocks: statSync(path).blocks });
    }
  }
  return media;
}

it('uses blank files and partitions, and others only after format-swap', async () => {
  const media = await makeMedia();
  const [blanks, ext4s, swaps] = ['blank', 'ext4', 'swap'].map((what) => media.filter(({ holds }) => holds === what));
  const devices = media.map(({ name, path }) => ({ name, size: '64M', backing: { type: 'swapfile', path } }));
  let daemon = await startDaemon({ pool: { maxSize: '1M' }, devices });
  const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
  const pages = makePages(1, 256);
  const fill = async (name) => {
    await daemon.store(name, 0, pages);
    await daemon.call('POST', `/v1/devices/${name}/writeback`);
    expect((await daemon.device(name)).backingPages).toBeGreaterThan(128);
  };
  for (const { name } of blanks) await fill(name);

  const taken = ext4s.at(-1);
  expect(await cli.run('format-swap', taken.path)).toMatchObject(failure(2, /erases an ext2.*--yes/));
  expect(await cli.run('format-swap', blanks.at(-1).path, '--yes')).toMatchObject(failure(1, /in use/));
  for (const { name, holds, path, before } of [...ext4s, ...swaps]) {
    await expect(daemon.call('POST', `/v1/devices/${name}/reset`)).rejects.toThrow('left as it is');
    const problem = expect.stringMatching(`it holds .*${holds}.*format-swap ${path}`);
    expect(await daemon.device(name)).toMatchObject({ state: 'unavailable', problem });
    if (holds === 'swap') await daemon.call('DELETE', `/v1/devices/${name}`);
    expect(readFileSync(path).equals(before)).toBe(true);
  }

  expect(await cli.json('format-swap', taken.path, '--yes')).toEqual({ path: taken.path, sizeBytes: LENGTH_BYTES });
  expect(await run('wipefs', ['--no-act', taken.path])).toBe('');
  await daemon.call('POST', `/v1/devices/${taken.name}/retry`);
  await fill(taken.name);

  for (const signal of ['SIGKILL', 'SIGTERM']) {
    daemon = await daemon.restart({ signal });
    for (const { name } of [...blanks, taken]) expect(await daemon.holds(name, 0, pages)).toBe(true);
  }
  for (const { name, path, blocks } of blanks) {
    await daemon.call('DELETE', `/v1/devices/${name}`);
    expect(readFileSync(path).length).toBe(LENGTH_BYTES);
    expect(statSync(path).blocks).toBeGreaterThanOrEqual(blocks);
  }
  expect(await daemon.stop()).toBe(0);
});
