import { createServer } from 'node:http';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { ZswapClient } from '../../libs/client/src/index.js';
import { NbdClient } from '../../libs/nbd/src/testing/client.js';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(180_000);
const MIB = 2 ** 20;
let daemon;
let client;
let cli;

beforeAll(async () => {
  daemon = await startDaemon({ devices: [] });
  client = await ZswapClient.local(daemon.stateDir);
  cli = cliWith({ ZSWAPD_STATE_DIR: daemon.stateDir });
});
afterAll(cleanUp);

function fileWith(contents) {
  const path = join(scratchFolder(), 'file');
  writeFileSync(path, contents);
  return path;
}

it.each([
  [0, 5 * MIB + 1],
  [4096 - 7, 4 * MIB + 100],
  [5000, 10],
  [5000, 0],
])('imports at offset %d a file of %d bytes, and leaves the bytes around it', async (offset, length) => {
  const name = `d${offset}-${length}`;
  const expected = makePages(1, 1536);
  await client.createDevice({ name, size: expected.length });
  await client.store(name, 0, expected);
  const contents = makePages(2, 1536)
    .fill(0, MIB, 4 * MIB + 50)
    .subarray(0, length);
  expect(await cli.json('import', name, fileWith(contents), '--offset', offset)).toEqual({
    device: name,
    offset,
    length,
  });
  contents.copy(expected, offset);
  expect((await client.load(name, 0, 1536)).compare(expected)).toBe(0);
  const { bytes } = await cli.run('export', name, '-', '--offset', offset, '--length', length);
  expect(bytes.compare(contents)).toBe(0);
});

it('exports a huge device to a sparse, private file', async () => {
  const [pages, index, path] = [makePages(3, 600), 2 ** 21 + 4000, join(scratchFolder(), 'out')];
  await client.createDevice({ name: 'huge', size: '64G' });
  await client.store('huge', index, pages.fill(0, 100 * 4096, 400 * 4096));
  await cli.text('export', 'huge', path);
  const { size, blocks, mode } = statSync(path);
  expect({ size, mode: mode & 0o777 }).toEqual({ size: 64 * 2 ** 30, mode: 0o600 });
  expect(blocks * 512).toBeLessThan(pages.length * 0.75);
  const handle = await open(path);
  const { buffer } = await handle.read(Buffer.alloc(pages.length), 0, pages.length, index * 4096);
  await handle.close();
  expect(buffer.compare(pages)).toBe(0);
});

it('exports the pages that only an image has, and never over that image', async () => {
  const [pages, path] = [makePages(4, 1024).fill(0, 0, 2 * MIB), join(daemon.stateDir, 'disk.raw')];
  writeFileSync(path, pages);
  await client.createDevice({ name: 'image', backing: { type: 'image', path: 'disk.raw' } });
  expect((await cli.run('export', 'image', '-')).bytes.compare(pages)).toBe(0);
  expect(await cli.run('export', 'image', path, '--force')).toMatchObject(failure(2, /backing store of image/));
});

it('replaces a file only with --force, and then makes it private', async () => {
  const path = fileWith('precious');
  await client.createDevice({ name: 'empty', size: '8K' });
  expect(await cli.run('export', 'empty', path)).toMatchObject(failure(2, /exists; add --force/));
  expect(await cli.run('export', 'empty', scratchFolder(), '--force')).toMatchObject(failure(2, /not a plain file/));
  expect(await cli.run('export', 'empty', path, '--force', '--offset', '9K')).toMatchObject(failure(2, /do not fit/));
  expect(readFileSync(path, 'utf8')).toBe('precious');
  await cli.text('export', 'empty', path, '--force');
  expect(readFileSync(path).compare(Buffer.alloc(8192))).toBe(0);
  expect(statSync(path).mode & 0o777).toBe(0o600);
});

it('writes nothing of a file that is too large, or under a client', async () => {
  await client.createDevice({ name: 'small', size: '4M' });
  const path = fileWith(makePages(5, 1024));
  expect(await cli.run('import', 'small', path, '--offset', 1)).toMatchObject(failure(2, /do not fit the 4194304/));
  expect(await cli.run('import', 'small', scratchFolder())).toMatchObject(failure(2, /a file or a disk/));
  expect(await cli.run('import', 'small', `${path}.none`)).toMatchObject(failure(2, /Cannot read/));
  const nbd = await NbdClient.connect(daemon.nbd, 'small');
  expect(await cli.run('import', 'small', path)).toMatchObject(failure(1, /1 client.*--force/));
  expect((await client.device('small')).storedPages).toBe(0);
  await cli.text('import', 'small', path, '--force');
  expect((await nbd.read(0, 4 * MIB)).compare(readFileSync(path))).toBe(0);
  await nbd.close();
});

it('tells how far an import got when the room ran out', async () => {
  await client.createDevice({ name: 'tight', size: '16M', memLimit: '1M' });
  const result = await cli.run('import', 'tight', fileWith(makePages(6, 4096, 'noise')));
  expect(result).toMatchObject(failure(5, /stopped after \d+ of 16777216 bytes.*memLimit/));
});

it.each(['fails', 'is interrupted'])('keeps the old file, and leaves no other, when an export %s', async (how) => {
  const waiting = [];
  const server = createServer((request, response) => {
    if (request.url.includes('/pages/')) return void waiting.push(response);
    response.end(JSON.stringify({ name: 'd', size: 8 * MIB, state: 'ok', cells: 'h', slotsPerCell: 2048 }));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const path = fileWith('precious');
  const exporting = cli.start('export', 'd', path, '--force', '--url', `127.0.0.1:${server.address().port}`);
  // All four folios are asked for before any is answered.
  await until(() => waiting.length === 4);
  if (how === 'fails') server.closeAllConnections();
  else exporting.child.kill('SIGINT');
  expect((await exporting.ended).code).toBe(how === 'fails' ? 3 : 'SIGINT');
  server.close().closeAllConnections();
  expect(readdirSync(join(path, '..'))).toEqual(['file']);
  expect(readFileSync(path, 'utf8')).toBe('precious');
});
