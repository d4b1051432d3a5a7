import { once } from 'node:events';
import { connect } from 'node:net';
import { afterAll, afterEach, beforeAll, expect, it } from '@jest/globals';
import { cgroupRoute, cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

const MIB = 2 ** 20;
const pages = makePages(1, 512);
const sockets = [];
let daemon, restingBytes, dawdler;

/** A connection that sends `text` and, unless it is resumed, reads nothing. */
async function open(text = '') {
  const socket = connect(Number(new URL(daemon.url).port), '127.0.0.1').on('error', () => undefined);
  sockets.push(socket);
  await once(socket, 'connect');
  socket.write(text);
  return socket;
}

async function openMany(count, text) {
  const opened = [];
  while (opened.length < count) opened.push(await open(text));
  return opened;
}

/** Resolves to all that arrives before the connection closes. */
function answerOf(socket) {
  let text = '';
  socket.on('data', (data) => (text += data));
  return new Promise((resolve) => socket.on('close', () => resolve(text)));
}

const head = (line, more = '') => `${line} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer ${daemon.token}\r\n${more}\r\n`;
const loadStatus = async () => (await daemon.request('GET', '/v1/devices/d0/pages/0?count=512')).status;

beforeAll(async () => {
  // As many devices and cgroups as there can be.
  const cgroups = Array.from({ length: 4095 }, (_, index) => ({ path: `/${'tenant'.repeat(20)}${index}` }));
  const devices = Array.from({ length: 1024 }, (_, index) => ({ name: `d${index}`, size: '1T' }));
  daemon = await startDaemon({ cgroups, devices }, { env: { NODE_OPTIONS: '--max-old-space-size=192' } });
  await daemon.store('d0', 0, pages);
  restingBytes = daemon.residentBytes;
  dawdler = answerOf(await open('GET /healthz HTTP/1.1\r\nHost:'));
  sockets.pop();
}, 180_000);

afterEach(async () => {
  expect(daemon.residentBytes - restingBytes).toBeLessThan(512 * MIB);
  for (const socket of sockets.splice(0)) socket.destroy();
  await until(async () => (await loadStatus().catch(() => 0)) === 200);
  expect(await daemon.holds('d0', 0, pages)).toBe(true);
});
afterAll(cleanUp);

it('refuses one device or cgroup too many', async () => {
  await expect(daemon.call('POST', '/v1/devices', { name: 'more', size: '1M' })).rejects.toThrow(
    /400 .*at most 1024 devices/,
  );
  await expect(daemon.call('PUT', cgroupRoute('/more'), {})).rejects.toThrow(/400 .*at most 4096 cgroups/);
  expect(await daemon.call('GET', '/v1/cgroups')).toHaveLength(4096);
  expect(await daemon.call('GET', '/v1/devices')).toHaveLength(1024);
});

it('gives series to 256 devices and 256 cgroups, and counts the rest', async () => {
  const metrics = await daemon.metrics();
  expect(Object.keys(metrics).length).toBeLessThan(7500);
  expect(metrics).toMatchObject({
    'zswapd_unlabelled_items{kind="device"}': 768,
    'zswapd_unlabelled_items{kind="cgroup"}': 3840,
  });
});

it('refuses a huge header or body before it has arrived', async () => {
  expect(await answerOf(await open(head('GET /healthz', `X: ${'x'.repeat(20_000)}\r\n`)))).toMatch(/^HTTP\/1.1 431/);
  const put = (more) => head('PUT /v1/devices/d0/pages/0', more);
  const endless = `${put('Transfer-Encoding: chunked\r\n')}ffffffff\r\n${'x'.repeat(3 * MIB)}`;
  for (const text of [put(`Content-Length: ${2 ** 40}\r\n`), endless]) {
    expect(String(await once(await open(text), 'data'))).toMatch(/^HTTP\/1.1 413/);
  }
});

it('bounds the pages on their way, and forgets those of clients that leave mid-body', async () => {
  await openMany(140, head('PUT /v1/devices/d0/pages/0', `Content-Length: ${2 * MIB}\r\n`) + 'x'.repeat(8192));
  await until(async () => (await loadStatus()) === 503);
  expect((await daemon.request('PUT', '/v1/devices/d0/pages/0', pages.subarray(0, 4096))).body.reason).toBe('backlog');
  expect((await daemon.stats()).storedPages).toBe(512);
});

it.each(['/metrics', '/v1/cgroups', '/v1/devices/d0/pages/0?count=512'])(
  'serves others while clients ask for %s without end and never read',
  async (path) => {
    await openMany(4, head(`GET ${path}`).repeat(1000));
    for (let round = 0; round < 10; round++) expect(await loadStatus()).toBe(200);
    // The queue is nearly full now, and a connection that overfills it is closed.
    expect((await answerOf(await open(head(`GET ${path}`).repeat(5000)))).length).toBeLessThan(100 * MIB);
  },
);

it('answers a crowd of scrapers', async () => {
  const crowd = await openMany(500, head('GET /metrics'));
  await until(() => crowd.every((socket) => socket.readableLength > 0 || socket.destroyed));
});

it('closes a connection that dawdles over its header', async () => {
  expect(await dawdler).toMatch(/^HTTP\/1.1 408/);
});

it('closes connections past 1024', async () => {
  const crowd = await openMany(1030, head('GET /healthz'));
  await until(() => crowd.every((socket) => socket.readableLength > 0 || socket.destroyed));
  const servedCount = crowd.filter((socket) => socket.readableLength > 0).length;
  expect(servedCount).toBeGreaterThan(1000);
  expect(servedCount).toBeLessThanOrEqual(1024);
});
