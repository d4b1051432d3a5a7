// QEMU's own NBD client, kept busy while the daemon restarts. SLOW_TESTS=1 makes it 50 restarts.
import { afterAll, expect, it } from '@jest/globals';
import { launch } from '../support/cli.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';

const RESTARTS = process.env.SLOW_TESTS ? 50 : 4;
const timeout = 60_000 * RESTARTS;

/** Arguments of `qemu-img bench`, by device. It ends at the first error. */
const LOADS = {
  large: '-w -d 4 -s 524288 --pattern 7',
  small: '-w -d 16 -s 4096 --pattern 9 --flush-interval 64',
  reads: '-d 16 -s 1048576',
};
const devices = [
  { name: 'large', size: '64M' },
  { name: 'small', size: '8M', backing: { type: 'image', path: 'small.raw' } },
  { name: 'reads', size: '64M' },
  { name: 'checked', size: '16M', memLimit: '64K', backing: { type: 'swapfile' } },
];
const clients = [];

afterAll(() => (clients.forEach(({ child }) => child.kill('SIGKILL')), cleanUp()));

/** Has `qemu-io` write patterns, and read each back a few rounds later. Returns how to ask for the count of rounds. */
function checkPatterns({ child }) {
  const range = (round) => `-P ${round % 251} ${(round % 8) * 2 ** 21 + 512} ${(1 + (round % 5)) * 200_192}`;
  const commandOf = (step, round = step >> 1) =>
    step % 2 ? `read ${range(Math.max(0, round - 7))}` : `write ${range(round)}`;
  let [steps, output] = [0, ''];
  child.stdin.on('error', () => undefined);
  child.stdout.on('data', (text) => {
    if (!(output = output.slice(-20) + text).endsWith('qemu-io> ')) return;
    child.stdin.write(`${commandOf(steps++)}\n`);
  });
  return () => steps >> 1;
}

it(
  `gives no error in ${RESTARTS} restarts under mixed load`,
  async () => {
    let daemon = await startDaemon({ devices });
    const image = (name) =>
      `driver=nbd,server.type=unix,server.path=${daemon.nbd.path},export=${name},reconnect-delay=120`;
    for (const [name, load] of Object.entries(LOADS)) {
      const args = ['bench', '-c', '2000000000', ...load.split(' '), '--image-opts', image(name)];
      clients.push(launch('qemu-img', args, { timeout }));
    }
    clients.push(launch('qemu-io', ['--image-opts', image('checked')], { timeout }));
    const rounds = checkPatterns(clients.at(-1));

    async function untilAllAreBusy(goal = rounds() + 10) {
      await until(async () => {
        for (const { child, output } of clients) {
          const { stdout, stderr } = output();
          expect([child.exitCode, stderr, stdout.match(/.*fail.*/i)?.[0]]).toEqual([null, '', undefined]);
        }
        return (
          rounds() >= goal && (await daemon.call('GET', '/v1/devices')).every(({ connections }) => connections > 0)
        );
      }, 120_000);
    }
    for (let restart = 0; restart < RESTARTS; restart++) {
      await untilAllAreBusy();
      expect(await daemon.stop()).toBe(0);
      expect(daemon.output).not.toMatch(/Dropped an NBD client/);
      daemon = await daemon.restart();
    }
    await untilAllAreBusy();
  },
  timeout,
);
