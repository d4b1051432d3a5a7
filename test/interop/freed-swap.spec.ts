// A real guest with the real udev, and the files of deploy/guest.
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { launch, outputOf } from '../support/cli.js';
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
    const serials = ['zswapd', 'other'];
    const daemon = await startDaemon({ devices: serials.map((name) => ({ name, size: '128M' })) });
    const options = serials.flatMap((name, index) => [
      `-drive if=none,id=${name},format=raw,discard=unmap,file=${daemon.nbdUri(name)}`,
      `-device virtio-blk-pci,drive=${name},serial=${name},addr=${8 + index}`,
    ]);
    const env = { GUEST_KERNEL: kernel, GUEST_OPTIONS: options.join(' ') };
    const args = ['run', join(ROOT, 'tools/guest/freed-swap.sh'), '256', disk];
    const report = await outputOf(launch(join(ROOT, 'tools/guest.sh'), args, { env, timeout: timeoutMs }));

    const [release, readsAheadByAddress] = report.trim().split(' ');
    expect([release.startsWith(`${kernel}.`), readsAheadByAddress]).toEqual([true, 'false']);
    expect((await daemon.device('other')).storedPages).toBeGreaterThan(SWAPPED_PAGES);
    const { storedPages, io_stat } = await daemon.device('zswapd');
    expect(io_stat.notify_free).toBeGreaterThan(SWAPPED_PAGES / 2);
    expect(storedPages).toBeLessThan(SWAPPED_PAGES / 4);
  },
  timeoutMs,
);
