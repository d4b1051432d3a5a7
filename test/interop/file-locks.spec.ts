import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from '@jest/globals';
import { StoreBench } from '#backing/testing/store-bench';
import { run } from '../support/programs.js';

const SIZE_BYTES = 2 ** 24;

const bench = new StoreBench();
const open = (type, path = bench.path()) => bench.open({ type, path }, { sizeBytes: SIZE_BYTES });
const qemuIo = (...flags) => run('qemu-io', ['-f', 'raw', ...flags, bench.path()]);

/** Runs `task` while another program, which prints something once it is ready, holds the file. */
async function whileHeldBy(program, flags, task) {
  const child = spawn(program, flags);
  await once(child.stdout, 'data');
  try {
    await task();
  } finally {
    child.stdin.end();
    await once(child, 'exit');
  }
}

describe.each(['image', 'swapfile'])('the locks of a %s', (type) => {
  it('give way to a QEMU that holds it', async () => {
    await (await open(type)).store.close({ discard: false });
    const before = readFileSync(bench.path());
    await whileHeldBy('qemu-io', ['-f', 'raw', bench.path()], () =>
      expect(open(type)).rejects.toMatchObject({ code: 'EBUSY', message: expect.stringContaining('QEMU') }),
    );
    expect(readFileSync(bench.path()).equals(before)).toBe(true);
    await open(type);
  });

  it('keep QEMU out until the store is closed, unless it only reads and is told to share', async () => {
    const { store } = await open(type);
    await expect(qemuIo('-c', 'write 0 512')).rejects.toThrow('Failed to get "write" lock');
    const copy = (...flags) => run('qemu-img', ['convert', '-f', 'raw', ...flags, bench.path(), bench.path('copy')]);
    await expect(copy()).rejects.toThrow('lock');
    await copy('--force-share');
    await store.close({ discard: false });
    expect(await qemuIo('-c', 'write 0 512')).toContain('wrote 512/512');
  });

  it('exclude a holder of flock, as release 0.1.0 in another container is', async () => {
    await whileHeldBy('flock', [bench.path(), '-c', 'echo held; cat'], () =>
      expect(open(type)).rejects.toThrow('in use by another device or daemon'),
    );
    await open(type);
    await expect(run('flock', ['-n', bench.path(), 'true'])).rejects.toMatchObject({ code: 1 });
  });
});

const canUseLoops = process.getuid?.() === 0 && existsSync('/dev/loop-control');

(canUseLoops ? it : it.skip)('refuses a mounted block device, and keeps one in use from being mounted', async () => {
  const [disk, folder] = [bench.path('disk'), bench.path('mounted')];
  writeFileSync(disk, '');
  truncateSync(disk, SIZE_BYTES);
  mkdirSync(folder);
  await run('mkfs.ext4', ['-q', disk]);
  const loop = (await run('losetup', ['--find', '--show', disk])).trim();
  try {
    await run('mount', [loop, folder]);
    await expect(open('image', loop)).rejects.toMatchObject({
      code: 'EBUSY',
      message: expect.stringContaining('mounted'),
    });
    await run('umount', [folder]);
    const device = await open('image', loop);
    await expect(run('mount', [loop, folder])).rejects.toThrow(/busy|in use|already mounted/);
    await device.write([5]);
    await device.verify();
  } finally {
    await run('umount', [folder]).catch(() => undefined);
    await run('losetup', ['--detach', loop]);
  }
});
