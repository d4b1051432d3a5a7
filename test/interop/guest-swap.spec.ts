import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from '@jest/globals';
import { cleanUp, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { run } from '../support/programs.js';

const POOL_BYTES = 24 * 2 ** 20;
const FOLIO_BYTES = 2 * 2 ** 20;
const timeoutMs = 1_800_000;

const folder = scratchFolder();
const swapOnto = (address) =>
  run(join(ROOT, 'tools/guest.sh'), ['swap', join(folder, 'all.pages'), address], { timeoutMs });

beforeAll(() => run(join(ROOT, 'tools/capture-pages.py'), [folder], { timeoutMs }), timeoutMs);
afterAll(cleanUp);

it(
  "gives a Linux guest's swap back intact, through a small pool and an image",
  async () => {
    const daemon = await startDaemon({
      pool: { maxSize: POOL_BYTES },
      devices: [{ name: 'swap0', size: '512M', backing: { type: 'image', path: 'swap.raw' } }],
    });

    expect(await swapOnto(daemon.nbdUri('swap0'))).toMatch(/^intact/);

    const { counters, compressedBytes, storedPages, failedStores } = await daemon.stats();
    const { mm_stat, io_stat } = await daemon.call('GET', '/v1/devices/swap0');
    expect(counters.zswpout).toBeGreaterThan(10_000);
    expect(compressedBytes).toBeGreaterThan(0);
    expect(compressedBytes).toBeLessThan((storedPages * 4096) / 1.5);
    expect(counters.written_back_pages).toBeGreaterThan(10_000);
    expect(counters.pswpin).toBeGreaterThan(10_000);
    expect(mm_stat.mem_used_max).toBeLessThanOrEqual(POOL_BYTES + FOLIO_BYTES);
    expect(io_stat).toMatchObject({ failed_reads: 0, failed_writes: 0 });
    expect(Object.values(failedStores).filter(Boolean)).toEqual([]);
  },
  timeoutMs,
);

it.each([
  ['nbd', (daemon) => daemon.nbdUri('swap0')],
  ['vhost_user', (daemon) => `vhost-user:${join(daemon.folder, 'swap0.vhost')}`],
])(
  'gives a guest no I/O error through five restarts and five kills, over %s',
  async (transport, addressOf) => {
    const sockets = { vhostUser: 'swap0.vhost' };
    const devices = [{ name: 'swap0', size: '512M', backing: { type: 'swapfile' }, sockets }];
    let daemon = await startDaemon({ sharedMemory: '/dev/shm', pool: { maxSize: POOL_BYTES }, devices });
    let hasEnded = false;
    const stops = { SIGTERM: 0, SIGKILL: 0 };
    const guest = swapOnto(addressOf(daemon))
      .catch(({ message, stdout }) => `${stdout}${message}`)
      .finally(() => (hasEnded = true));
    // The guest first swaps out, and later mostly in. The stops fall into both parts.
    const gaps = [
      ['written', 10],
      ['written', 20],
      ['written', 20],
      ['read', 10],
      ['read', 10],
    ];
    for (const [direction, mib, signal] of gaps.flatMap((gap) =>
      Object.keys(stops).map((signal) => [...gap, signal]),
    )) {
      const isDue = async () =>
        (await daemon.metrics())[`zswapd_${transport}_${direction}_bytes_total`] > mib * 2 ** 20;
      await until(async () => hasEnded || isDue(), timeoutMs);
      if (hasEnded) break;
      expect(await daemon.stop(signal)).toBe(signal === 'SIGTERM' ? 0 : signal);
      daemon = await daemon.restart();
      stops[signal]++;
    }
    expect([await guest, stops]).toEqual([expect.stringMatching(/^intact/), { SIGTERM: 5, SIGKILL: 5 }]);
  },
  timeoutMs,
);
