import { join } from 'node:path';
import { afterAll, expect, it, jest } from '@jest/globals';
import { ZswapClient } from '../../libs/client/src/index.js';
import { launch, outputOf } from '../support/cli.js';
import { cleanUp, ROOT, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(180_000);
afterAll(cleanUp);

const example = (name, ...args) => outputOf(launch(process.execPath, [join(ROOT, 'examples', name), ...args]));

it('library.mjs gets its pages back, and recompression makes them denser', async () => {
  const output = await example('library.mjs');
  const [written, recompressed] = output.match(/(?<=ratio )[\d.]+/g).map(Number);
  expect(written).toBeGreaterThan(1);
  expect(recompressed).toBeGreaterThan(written);
  expect(output).toContain('the same bytes: true');
});

it('check-driver.mjs passes the plugin', async () => {
  expect(await example('check-driver.mjs')).toBe('example keeps the contract\n');
});

it('client.mjs works with a daemon that runs on driver-plugin.mjs', async () => {
  const daemon = await startDaemon({
    plugins: [join(ROOT, 'examples/driver-plugin.mjs')],
    pool: { driver: 'example' },
  });
  expect(await example('client.mjs', daemon.stateDir)).toMatch(/^Stored 16 pages.*\n.*: true\n.*400 out_of_range\n$/);

  const [client, pages] = [await ZswapClient.local(daemon.stateDir), makePages(1, 100)];
  await client.store('swap0', 0, pages);
  await client.recompress('swap0');
  expect((await client.load('swap0', 0, 100)).compare(pages)).toBe(0);
  expect((await client.pool()).pools).toMatchObject([{ driver: 'example' }]);
  expect(await client.devices()).toMatchObject([{ name: 'swap0', storedPages: 100 }]);
});
