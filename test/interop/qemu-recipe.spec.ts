// A real guest with the QEMU options that `zswapd guest add` prints.
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { cliWith, launch, outputOf } from '../support/cli.js';
import { cleanUp, ROOT, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { inMonitor } from '../support/qemu-monitor.js';

const timeoutMs = 600_000;
const monitorPath = join(scratchFolder(), 'monitor');
let guest;

afterAll(() => (guest?.child.kill(), cleanUp()));

const stateAfter = async (command = '') => (await inMonitor(monitorPath, command)).state;

it(
  'keeps a guest running when the pool is full, and pauses it with its pages intact while the daemon is away',
  async () => {
    let daemon = await startDaemon({ pool: { maxSize: '4M' }, devices: [] });
    const cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
    const printed = await cli.text('guest', 'add', 'web', '--size=64M', '--backing=none', '--only=qemu');
    const options = printed.replaceAll('\\\n', '').replace(/reconnect-delay=\d+/, 'reconnect-delay=1');

    // The guest starts while the daemon is away.
    await daemon.stop();
    const env = { GUEST_OPTIONS: `${options} -monitor unix:${monitorPath},server=on,wait=off` };
    const args = ['run', join(ROOT, 'tools/guest/refused-swap.sh'), '160'];
    guest = launch(join(ROOT, 'tools/guest.sh'), args, { env, timeout: timeoutMs });
    daemon = await daemon.restart();

    /** Waits until the guest asks for "done", which it does once it has swapped. */
    async function untilItPolls() {
      const reads = async () => (await daemon.metrics())['zswapd_nbd_requests_total{command="read"}'];
      const goal = (await reads()) + 3;
      await until(async () => (await stateAfter()) !== 'running' || (await reads()) > goal, 120_000);
      expect(await stateAfter()).toBe('running');
    }
    await until(
      async () => guest.child.exitCode !== null || (await daemon.stats()).failedStores.pool_limit > 0,
      300_000,
    );
    expect(guest.output().stderr).toBe('');
    await untilItPolls();

    await daemon.stop();
    await until(async () => (await stateAfter()) === 'paused (io-error)');
    daemon = await daemon.restart();
    await until(async () => (await daemon.device('web')).connections > 0);
    await stateAfter('cont');
    await untilItPolls();

    await daemon.call('PATCH', '/v1/pool', { maxSize: '8M' });
    await daemon.store('web', 16_383, Buffer.alloc(4096, 'done'));
    expect(await outputOf(guest)).toMatch(/^intact: \d{3,} pages/);
  },
  timeoutMs,
);
