import { cpSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { cleanUp, Daemon, MAIN, ROOT, scratchFolder } from '../support/daemon.js';
import { NotifySocket } from '../support/notify-socket.js';
import { run } from '../support/programs.js';

const DEPLOY = join(ROOT, 'deploy/systemd');
const guestTimeoutMs = 1_800_000;

afterAll(cleanUp);

describe.each([
  ['alone', false],
  ['with lock-memory.conf and the swap unit', true],
])('zswapd.service %s', (_, isHostSwap) => {
  const folder = scratchFolder();
  const names = isHostSwap ? ['zswapd.service', 'zswapd-swap.service'] : ['zswapd.service'];
  for (const name of names) cpSync(join(DEPLOY, name), join(folder, name));
  if (isHostSwap) {
    mkdirSync(join(folder, 'zswapd.service.d'));
    cpSync(join(DEPLOY, 'lock-memory.conf'), join(folder, 'zswapd.service.d/lock-memory.conf'));
  }

  it('passes systemd-analyze verify without a word', async () => {
    // An unknown key is only a warning, on standard error.
    const args = ['-c', 'systemd-analyze verify "$@" 2>&1', 'sh', ...names.map((name) => join(folder, name))];
    expect(await run('sh', args)).toBe('');
  });

  // Swapping on the daemon's own host needs a capability and real-time scheduling, and the score counts both.
  const tenths = isHostSwap ? 21 : 20;

  it(`has an exposure of at most ${tenths / 10} out of 10`, async () => {
    const args = ['security', '--offline=true', `--threshold=${tenths}`, join(folder, 'zswapd.service')];
    expect(await run('systemd-analyze', args)).toMatch(/Overall exposure level for zswapd.service: [012]\.\d/);
  });
});

it('has a sample config that the daemon accepts', async () => {
  await expect(run(process.execPath, [MAIN, 'check-config', '-c', join(DEPLOY, 'config.yaml')])).resolves.toBeDefined();
});

it('notifies through systemd-notify when there are no native calls', async () => {
  const socket = new NotifySocket(join(scratchFolder(), 'notify'));
  const daemon = new Daemon({}, { env: { NOTIFY_SOCKET: socket.address, ZSWAPD_NATIVE: 'off' } });
  expect(await socket.next()).toBe('READY=1');
  const exited = daemon.stop();
  expect(await socket.next()).toBe('STOPPING=1');
  socket.close();
  expect(await exited).toBe(0);
});

// Starts Node.js three times under emulation, which takes several minutes.
(process.env.SLOW_TESTS ? it : it.skip)(
  'runs the units in a guest, which swaps to them through a reload, a restart, a crash and its shutdown',
  async () => {
    const disk = join(scratchFolder(), 'root.img');
    await run(join(ROOT, 'tools/guest-disk.sh'), [disk]);
    const args = ['run', join(ROOT, 'tools/guest/systemd.sh'), '768', disk];
    const passed = await run(join(ROOT, 'tools/guest.sh'), args, { timeoutMs: guestTimeoutMs });
    expect(passed.trim().split('\n')).toEqual(['boot', 'swap', 'reload', 'restart', 'crash', 'shutdown']);
  },
  guestTimeoutMs,
);
