// Two tenants for tests of the daemon's surroundings: one whose pages are checked afterwards, and one that stays busy.
import { expect } from '@jest/globals';
import { connect } from '../../libs/nbd/src/testing/client.js';
import { startDaemon, until } from './daemon.js';
import { makePages } from './pages.js';

export const TENANTS = {
  devices: [
    { name: 'quiet', size: '4M' },
    { name: 'busy', size: '4M' },
  ],
};

export const quietPages = makePages(1, 256);

/** Writes and reads back over NBD, until `stop` is called or the daemon goes away. */
export async function busyTenant(daemon, name = 'busy') {
  const client = await connect(daemon.nbd, name);
  let [rounds, isStopped, failure] = [0, false, undefined];
  const running = (async () => {
    for (; !isStopped; rounds++) {
      const [offset, pages] = [(rounds % 64) * 16_384, makePages(rounds, 4)];
      await client.write(offset, pages);
      if (!pages.equals(await client.read(offset, pages.length))) throw new Error(`Wrong bytes at ${offset}`);
      await new Promise((resolve) => setTimeout(resolve, 2));
    }
  })().catch((error) => (failure = error));
  return {
    /** Resolves once more requests have been served, and throws if one has failed. */
    async isServed() {
      const target = rounds + 10;
      await until(() => failure || rounds >= target, 15_000);
      if (failure) throw failure;
    },
    async stop() {
      isStopped = true;
      await running;
      if (failure) throw failure;
      await client.close();
    },
  };
}

/** Gives the quiet tenant its pages, and starts the busy one. */
export async function occupy(daemon) {
  await (await connect(daemon.nbd, 'quiet')).write(0, quietPages);
  return busyTenant(daemon);
}

/** Starts a daemon in ordinary surroundings on the folder of one that has ended, and looks for the pages. */
export async function expectPagesKept({ config, folder }) {
  const next = await startDaemon(config, { folder });
  expect(await next.call('GET', '/healthz')).toMatchObject({ status: 'ok' });
  expect(await next.holds('quiet', 0, quietPages)).toBe(true);
  await next.stop();
}
