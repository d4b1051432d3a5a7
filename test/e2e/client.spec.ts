import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { afterAll, afterEach, beforeAll, describe, expect, it } from '@jest/globals';
import { ZswapClient, ZswapClientError } from '../../libs/client/src/index.js';
import { cleanUp, scratchFolder, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const PAGE = 4096;
const servers = [];
let daemon;
let client;

beforeAll(async () => {
  daemon = await startDaemon({ devices: [{ name: 'big', size: '8T', backing: { type: 'swapfile' } }] });
  client = await ZswapClient.local(daemon.stateDir);
}, 120_000);
afterEach(() => servers.splice(0).forEach((server) => server.close().closeAllConnections()));
afterAll(cleanUp);

async function serverThat(handler) {
  const server = createServer(handler).listen(0, '127.0.0.1');
  servers.push(server);
  await once(server, 'listening');
  return { server, url: `http://127.0.0.1:${server.address().port}` };
}

describe('pages', () => {
  it('stores and loads more than a folio, far into a device', async () => {
    const [index, pages] = [2 ** 30 + 7, makePages(1, 1300)];
    await client.store('big', index, pages);
    expect((await client.load('big', index, 1300)).compare(pages)).toBe(0);
    await client.invalidate('big', index + 1, 1299);
    expect((await client.load('big', index, 1300)).compare(pages.fill(0, PAGE))).toBe(0);
  });

  it('places a folio for a cgroup, and takes it back', async () => {
    await client.setCgroup('/a/b');
    const pages = makePages(2, 9, 'text');
    const { index, count } = await client.storeAnywhere('big', new Uint8Array(pages), { cgroup: '/a/b' });
    expect((await client.cgroup('/a')).stat.zswapped).toBe(pages.length);
    expect((await client.load('big', index, count, { exclusive: true })).compare(pages)).toBe(0);
    expect((await client.cgroup('/a')).stat.zswapped).toBe(0);
  });

  it('queues a burst that the daemon would have no room for at once', async () => {
    const lengths = await Promise.all(
      Array.from({ length: 140 }, async () => (await client.load('big', 0, 512)).length),
    );
    expect(new Set(lengths)).toEqual(new Set([512 * PAGE]));
  });

  it('sends nothing of a call that cannot succeed', async () => {
    const mistake = { name: 'ZswapClientError', reason: 'invalid_argument', status: 0 };
    await expect(client.store('big', 0, Buffer.alloc(600 * PAGE + 1, 1))).rejects.toMatchObject(mistake);
    await expect(client.store('big', 0, Buffer.alloc(0))).rejects.toMatchObject(mistake);
    await expect(client.store('big', 0, new Uint32Array(PAGE))).rejects.toMatchObject(mistake);
    await expect(client.load('big', 0, 0)).rejects.toMatchObject(mistake);
    await expect(client.load('big', 0, 513, { exclusive: true })).rejects.toMatchObject(mistake);
    await expect(client.device('')).rejects.toMatchObject(mistake);
    expect((await client.load('big', 0)).compare(Buffer.alloc(PAGE))).toBe(0);
  });
});

it("drives a device's whole life", async () => {
  const made = await client.createDevice({ name: 'd', size: '4M', backing: { type: 'swapfile' } });
  expect(made).toMatchObject({ size: 2 ** 22, state: 'ok' });
  expect(await client.configureDevice('d', { memLimit: '1M' })).toMatchObject({ memLimit: 2 ** 20 });
  await client.store('d', 0, makePages(3, 48, 'text'));
  expect(await client.markIdle('d', '1h')).toEqual({ markedPages: 0 });
  expect(await client.markIdle('d')).toEqual({ markedPages: 48 });
  expect(await client.recompress('d', { type: 'idle', maxPages: 24 })).toMatchObject({ recompressedPages: 24 });
  expect(await client.writeback('d', { index: 40, count: 8 })).toMatchObject({ writtenPages: 8 });
  expect(await client.blockState('d', { from: 40, limit: 1 })).toMatchObject({ slots: [{ index: 40 }], next: 41 });
  expect(await client.map('d', 4)).toEqual({ slotsPerCell: 256, cells: 'c...' });
  expect((await client.reclaim('/')).writtenPages).toBeGreaterThanOrEqual(40);
  expect(await client.reset('d')).toMatchObject({ storedPages: 0, backingPages: 0 });
  await client.removeDevice('d', { force: true });
  expect((await client.devices()).map(({ name }) => name)).toEqual(['big']);
});

it('drives the pool and the cgroups, and reads the figures', async () => {
  await client.configurePool({ driver: 'tlsf', recompression: { idleAge: '1h' } });
  expect(await client.pool()).toMatchObject({ driver: 'tlsf', recompression: { idleAge: 3600 } });
  expect((await client.drivers()).find(({ current }) => current).type).toBe('tlsf');
  expect(await client.setCgroup('/x@y', { zswapMax: '1K' })).toMatchObject({ zswapMax: 1024 });
  await client.removeCgroup('/x@y');
  expect((await client.cgroups()).map(({ path }) => path)).not.toContain('/x@y');
  expect(await client.compact()).toEqual({ freedBytes: expect.any(Number) });
  expect((await client.stats()).residentBytes).toBeGreaterThan(0);
  const stranger = new ZswapClient({ url: `${daemon.url}/` });
  expect(await stranger.health()).toEqual({ status: 'ok', devices: [] });
  expect(await stranger.metrics()).toMatch(/^zswapd_/m);
});

describe('failures', () => {
  it("carry the daemon's status, reason and keys", async () => {
    const error = await client.device('a/b?').catch((thrown) => thrown);
    expect(error).toBeInstanceOf(ZswapClientError);
    expect(error).toMatchObject({ status: 404, reason: 'not_found', message: 'There is no device "a/b?"' });
    await expect(client.createDevice({ name: 'e', size: '1X' })).rejects.toMatchObject({ errors: [{ key: 'size' }] });
    await client.createDevice({
      name: 'full',
      size: '1M',
      cgroup: (await client.setCgroup('/0', { zswapMax: 0 })).path,
    });
    await expect(client.store('full', 0, makePages(4, 1, 'text'))).rejects.toMatchObject({
      status: 507,
      reason: 'cgroup_limit',
    });
    const wrong = await ZswapClient.local(daemon.stateDir, { token: 'wrong' });
    await expect(wrong.store('big', 0, makePages(5, 512))).rejects.toMatchObject({
      status: 401,
      reason: 'unauthorized',
    });
  });

  it('tell when there is no daemon', async () => {
    const unreachable = { reason: 'unreachable', status: 0 };
    await expect(ZswapClient.local(scratchFolder())).rejects.toMatchObject(unreachable);
    await expect(new ZswapClient({ url: `unix:${scratchFolder()}/none` }).stats()).rejects.toMatchObject(unreachable);
    expect(() => new ZswapClient({ url: 'localhost:1' })).toThrow('must be http://HOST:PORT');
  });

  it('never pass off a stranger, or half an answer, as pages', async () => {
    const { url } = await serverThat((request, response) => {
      if (!request.url.includes('/cut/'))
        return response.writeHead(request.url.includes('pool') ? 502 : 200).end('<html>');
      response.writeHead(200, { 'content-length': PAGE }).write('half', () => response.destroy());
    });
    const other = new ZswapClient({ url });
    await expect(other.load('cut', 0)).rejects.toMatchObject({ reason: 'unreachable' });
    await expect(other.load('whole', 0)).rejects.toMatchObject({ reason: 'bad_response' });
    await expect(other.stats()).rejects.toMatchObject({ reason: 'bad_response' });
    await expect(other.pool()).rejects.toMatchObject({ reason: 'bad_response', status: 502 });
  });
});

it('keeps its connection, and the path in front of the routes', async () => {
  const { server, url } = await serverThat((request, response) => response.end(JSON.stringify([request.url])));
  let connectionCount = 0;
  server.on('connection', () => connectionCount++);
  const proxied = new ZswapClient({ url: `${url}/zswapd/` });
  for (let round = 0; round < 3; round++) expect(await proxied.devices()).toEqual(['/zswapd/v1/devices']);
  expect(connectionCount).toBe(1);
});

it('does not show its token when it is logged', () => {
  expect(inspect(client, { depth: 10 })).not.toContain(daemon.token);
});

it('finds a daemon on a Unix socket', async () => {
  const other = await startDaemon({ http: { listen: `unix:${join(scratchFolder(), 'http.sock')}` } });
  const [local, pages] = [await ZswapClient.local(other.stateDir), makePages(6, 3)];
  await local.store('swap0', 0, pages);
  expect((await local.load('swap0', 0, 3)).compare(pages)).toBe(0);
}, 120_000);
