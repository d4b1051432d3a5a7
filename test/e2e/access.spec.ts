import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import { connect, listExports } from '../../libs/nbd/src/testing/client.js';
import { cleanUp, startDaemon, until } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

afterAll(cleanUp);

const modeOf = (path) => (statSync(path).mode & 0o777).toString(8);
const bearer = (token) => ({ authorization: `Bearer ${token}` });

async function statusOf(options) {
  const [response] = await once(get({ path: '/v1/stats', agent: false, ...options }), 'response');
  return response.resume().statusCode;
}

describe('by default', () => {
  let daemon, readToken, routes;

  beforeAll(async () => {
    const listen = [
      'unix:./state/nbd.sock',
      { address: 'unix:./b.sock', exports: ['b'], socketMode: '660' },
      { address: '127.0.0.1:0', exports: [] },
    ];
    const devices = [
      { name: 'a', size: '1M', backing: { type: 'swapfile' } },
      { name: 'b', size: '2M', backing: { type: 'image', path: 'state/b.raw' } },
    ];
    const prefix = ['sh', '-c', 'umask 0; exec "$@"', 'sh'];
    daemon = await startDaemon({ nbd: { listen }, devices, log: { level: 'debug' } }, { prefix });
    readToken = readFileSync(join(daemon.stateDir, 'token.readonly'), 'utf8').trim();
    const { paths } = await daemon.call('GET', '/openapi.json');
    routes = Object.entries(paths)
      .filter(([path]) => path.startsWith('/v1'))
      .flatMap(([path, methods]) => Object.keys(methods).map((method) => [method.toUpperCase(), path]))
      .map(([method, path]) => [method, path.replace('{name}', 'a').replace('{index}', '0').replace('{path}', '%2F')]);
    expect(routes.length).toBeGreaterThan(20);
  });

  it('wants the token on every route of /v1, and on no other', async () => {
    for (const authorization of ['', 'Bearer', `Basic ${daemon.token}`, `Bearer ${daemon.token.slice(1)}`]) {
      for (const route of routes) {
        const { status, body, headers } = await daemon.request(...route, undefined, { authorization });
        expect([route, status, body.reason, headers.get('www-authenticate')]).toEqual([
          route,
          401,
          'unauthorized',
          'Bearer',
        ]);
      }
    }
    for (const path of ['/healthz', '/metrics']) expect((await fetch(daemon.url + path)).status).toBe(200);
  });

  it('lets the read-only token see figures, and nothing else', async () => {
    for (const [method, path] of [...routes, ['HEAD', '/v1/devices/a/pages/0'], ['GET', '/v1/devices/a/PAGES/0/']]) {
      const response = await fetch(daemon.url + path, { method, headers: bearer(readToken) });
      await response.arrayBuffer();
      expect([method, path, response.status]).toEqual([
        method,
        path,
        method === 'GET' && !/pages/i.test(path) ? 200 : 403,
      ]);
    }
  });

  it('gives each listener its own exports', async () => {
    const [own, tcp] = [{ path: join(daemon.folder, 'b.sock') }, daemon.nbdAddresses[2].split(':')];
    expect(await listExports(own)).toEqual(['b']);
    expect(await listExports({ host: tcp[0], port: Number(tcp[1]) })).toEqual([]);
    await expect(connect(own, 'a')).rejects.toMatchObject({ code: 'unknown' });
    const client = await connect(own, '');
    expect(client.sizeBytes).toBe(2 ** 21);
    await client.close();
    expect(modeOf(own.path)).toBe('660');
  });

  it('keeps its files and sockets private, whatever the umask', async () => {
    await daemon.store('a', 0, makePages(1, 1));
    // The first change deletes the saved pages in the background.
    await until(() => !existsSync(join(daemon.stateDir, 'devices/a.saved.draft')));
    const names = ['.', ...readdirSync(daemon.stateDir, { recursive: true })];
    expect(names).toEqual(expect.arrayContaining(['token', 'nbd.sock', 'a.swap', 'b.raw', 'devices/b.saved']));
    for (const name of names)
      expect([name, modeOf(join(daemon.stateDir, name))]).toEqual([name, /^(\.|devices)$/.test(name) ? '700' : '600']);
  });

  it('logs JSON lines, with no token in them', async () => {
    await daemon.request('GET', `/v1/stats?token=${daemon.token}`, undefined, bearer(`${readToken}x`));
    expect(await daemon.stop('SIGINT')).toBe(0);
    const lines = daemon.output.match(/^\{.*/gm).map((line) => JSON.parse(line));
    expect(lines).toContainEqual(expect.objectContaining({ level: 'info', msg: 'Ready', url: daemon.url }));
    for (const token of [daemon.token, readToken]) expect(daemon.output).not.toContain(token.slice(1));
  });
});

it('serves HTTP on a Unix socket, with tokens and settings from the environment', async () => {
  const env = {
    ZSWAPD_TOKEN: 'admin-secret',
    ZSWAPD_READ_TOKEN: 'reader-secret',
    ZSWAPD_SIZE: '2G',
    ZSWAPD_DRIVER: 'tlsf',
  };
  const config = { http: { listen: 'unix:./http.sock' }, pool: { driver: 'kvec', maxSize: '3M' } };
  const daemon = await startDaemon(config, { env, args: ['--driver', 'fixed', '--log-format', 'text'] });
  const socketPath = join(daemon.folder, 'http.sock');
  expect([daemon.url, modeOf(socketPath)]).toEqual([`unix:${socketPath}`, '600']);
  for (const [token, status] of Object.entries({ 'admin-secret': 200, 'reader-secret': 200, other: 401 })) {
    expect(await statusOf({ socketPath, headers: bearer(token) })).toBe(status);
  }
  expect(readdirSync(daemon.stateDir)).not.toContain('token');
  expect(daemon.output).toMatch(/fixed with lz4, up to 3M of RAM\n.*swap0 \(2G\)/);
  expect(daemon.output).toMatch(/^\[[\d:]+\] INFO: Ready/m);
  expect(daemon.output).not.toContain('secret');
});
