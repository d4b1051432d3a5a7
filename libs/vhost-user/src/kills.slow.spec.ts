// A server that starts far quicker than the daemon, killed at random moments. KILLS=1000 runs it for longer.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { cleanUp, frontEnd, Rig, until } from './testing/rig.js';

const KILLS = Number(process.env.KILLS ?? 15);
const built = (library) => new URL(`../../../dist/libs/${library}/src/index.js`, import.meta.url);

/** Each sector holds its own number. A third of the reads wait, for different times. */
const SERVER = `
  import { WriteOrder } from '${built('block-device')}';
  import { VhostUserServer } from '${built('vhost-user')}';
  function read(offset, target) {
    const sector = offset / 512;
    target.fill(sector);
    if (sector % 3 === 0) return new Promise((resolve) => (sector % 7 ? setImmediate(resolve) : setTimeout(resolve, 5)));
  }
  const open = () => ({ device: { sizeBytes: 2 ** 40, read }, order: new WriteOrder(), close() {} });
  await new VhostUserServer().listen({ path: process.argv[1], name: 'disk', open });
  console.log('ready');`;

let server;
afterEach(() => (server?.kill('SIGKILL'), cleanUp()));

it.each([
  { hasInflight: true, hasEventIndexes: true },
  { hasInflight: false, hasEventIndexes: false },
])(
  'answers every request exactly once through kills: %j',
  async (options) => {
    const random = new SeededRandom(1);
    const path = join(new Rig().folder, 'disk');
    const front = frontEnd({ ...options, queueCount: 2, ringSize: 64, ramBytes: 2 ** 20 });
    let [sentCount, pendingCount, isStopped] = [0, 0, false];
    async function work(ring) {
      for (pendingCount++; !isStopped;) {
        const sector = sentCount++;
        if (!(await ring.read(sector * 512, 512)).equals(Buffer.alloc(512, sector))) throw new Error('Wrong bytes');
      }
      pendingCount--;
    }
    const working = Promise.all(Array.from({ length: 40 }, (_, index) => work(front.rings[index % 2])));
    for (let kills = 0; ; kills++) {
      server = spawn(process.execPath, ['--input-type=module', '-e', SERVER, path], {
        stdio: ['ignore', 'pipe', 'inherit'],
      });
      await once(server.stdout, 'data');
      await front.connect(path);
      if (kills === KILLS) break;
      await Promise.race([working, sleep(random.below(30))]);
      server.kill('SIGKILL');
      await once(server, 'exit');
    }
    isStopped = true;
    // The guest itself throws at an answer to a request that is not in flight.
    await Promise.race([working, until(() => pendingCount === 0)]);
    const answeredCount = (await front.stop()).reduce((sum, index) => sum + index);
    expect(answeredCount & 0xffff).toBe(sentCount & 0xffff);
    expect(sentCount).toBeGreaterThan(10 * KILLS);
  },
  60_000 + 5000 * KILLS,
);
