// A real guest with the real udev, and the lines that `zswapd guest add` prints for it.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { cliWith, launch, outputOf } from '../support/cli.js';
import { cleanUp, ROOT, scratchFolder, startDaemon } from '../support/daemon.js';
import { run } from '../support/programs.js';

const SWAPPED_PAGES = 8000;
const timeoutMs = 600_000;
const disk = join(scratchFolder(), 'root.img');

beforeAll(() => run(join(ROOT, 'tools/guest-disk.sh'), [disk], { timeoutMs }), timeoutMs);
afterAll(cleanUp);

it.each(['6.1', '6.12'])(
  'has Linux %s give up the swap that it frees, on the disk with our serial and on no other',
  async (kernel) => {
    const daemon = await startDaemon({ devices: [{ name: 'other', size: '128M' }] });
    const printed = await cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir }).json('guest', 'add', 'web', '--size=128M');
    const lines = join(daemon.folder, 'lines');
    writeFileSync(lines, printed.guest.padEnd(4096, '\n'));
    const options = [
      // Late slots, so that the guest finds these disks after the others.
      `${printed.qemu.join(' ')},addr=8`,
      `-drive if=none,id=other,format=raw,discard=unmap,file=${daemon.nbdUri('other')}`,
      '-device virtio-blk-pci,drive=other,serial=other,addr=9',
    ];
    const env = { GUEST_KERNEL: kernel, GUEST_OPTIONS: options.join(' ') };
    const args = ['run', join(ROOT, 'tools/guest/freed-swap.sh'), '256', disk, lines];
    const report = await outputOf(launch(join(ROOT, 'tools/guest.sh'), args, { env, timeout: timeoutMs }));

    const [release, readsAheadByAddress] = report.trim().split(' ');
    expect([release.startsWith(`${kernel}.`), readsAheadByAddress]).toEqual([true, 'false']);
    expect((await daemon.device('other')).storedPages).toBeGreaterThan(SWAPPED_PAGES);
    const { storedPages, io_stat } = await daemon.device('web');
    expect(io_stat.notify_free).toBeGreaterThan(SWAPPED_PAGES / 2);
    expect(storedPages).toBeLessThan(SWAPPED_PAGES / 4);
  },
  timeoutMs,
);
