// The ways to name a Redis server and its password, each as a device of one daemon.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it, jest } from '@jest/globals';
import { cliWith } from '../support/cli.js';
import { cleanUp, scratchFolder, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';
import { startRedis, stopAllRedis } from '../support/redis.js';

jest.setTimeout(180_000);

/** Every password has the word "horse", which shows however it is encoded. */
const PASSWORD = 'correct/horse@#1';
const ENCODED = encodeURIComponent(PASSWORD);
const folder = scratchFolder();
const socket = join(folder, 'redis.sock');
const pages = makePages(1, 64, 'text');
let plain, secure, daemon, ways;

async function fill(name) {
  await daemon.store(name, 0, pages);
  await daemon.call('POST', `/v1/devices/${name}/writeback`);
  expect(await daemon.device(name)).toMatchObject({ state: 'ok', backingPages: 64 });
}

const keysOf = (name, server, database) => server.command('-n', database, 'keys', `zswapd:*:${name}:*`);
const create = (name, backing) =>
  daemon.request('POST', '/v1/devices', { name, size: '1M', backing: { type: 'redis', ...backing } });

beforeAll(async () => {
  [plain, secure] = await Promise.all([
    startRedis({ password: PASSWORD, config: { unixsocket: socket } }),
    startRedis({ password: PASSWORD, tls: true }),
  ]);
  const rights = '+ping +info +hset +hmget +hdel +set +exists +scan +unlink +wait +asking +cluster|slots +select';
  await plain.command('acl', 'setuser', 'swapper', 'on', '>other-horse', '~zswapd:*', ...rights.split(' '));
  writeFileSync(join(folder, 'password'), `${PASSWORD}\r\n`, { mode: 0o600 });
  const tls = { caFile: secure.certFile, certFile: secure.certFile, keyFile: secure.keyFile };
  ways = [
    ['url', plain, 0, { nodes: `redis://:${ENCODED}@${plain.address}` }],
    ['user', plain, 1, { nodes: `redis://swapper:other-horse@${plain.address}/1` }],
    ['tls', secure, 2, { nodes: `rediss://default:${ENCODED}@${secure.address}/2`, tls }],
    ['socket', plain, 3, { nodes: 'unix:./redis.sock', database: 3, passwordFile: './password' }],
    ['socket-url', plain, 4, { nodes: `unix://${socket}?db=4&password=${ENCODED}` }],
    ['file', plain, 5, { nodes: `redis://${plain.address}/5`, passwordFile: 'password' }],
  ];
  const refused = [
    ['wrong', { nodes: `redis://:wrong-horse@${plain.address}` }],
    ['untrusted', { nodes: `rediss://:${ENCODED}@${secure.address}` }],
    ['no-file', { nodes: plain.address, passwordFile: 'missing' }],
    ['no-database', { nodes: `redis://:${ENCODED}@${plain.address}/99` }],
  ];
  const devices = [...ways, ...refused].map((way) => ({
    name: way[0],
    size: '1M',
    backing: { type: 'redis', ...way.at(-1) },
  }));
  daemon = await startDaemon({ log: { level: 'debug' }, devices }, { folder });
});
afterAll(() => cleanUp().then(stopAllRedis));

it('keeps pages on the server and in the database that each device names', async () => {
  for (const [name, server, database] of ways) {
    await fill(name);
    expect([name, await keysOf(name, server, database)]).toEqual([name, expect.stringContaining(name)]);
    if (database > 0) expect(await keysOf(name, server, 0)).toBe('');
  }
  expect(await plain.command('client', 'list')).toMatch(/flags=U db=3 /);
});

it('returns to its database after a dropped connection', async () => {
  await plain.command('client', 'kill', 'type', 'normal');
  for (const [name] of ways) expect(await daemon.holds(name, 0, pages)).toBe(true);
});

it.each([
  ['wrong', /WRONGPASS/],
  ['untrusted', /self-signed certificate/],
  ['no-file', /Cannot read the password for Redis from .*missing/],
  ['no-database', /DB index is out of range|database 99/],
])('says why the device %s cannot be opened', async (name, cause) => {
  expect(await daemon.device(name)).toMatchObject({ state: 'unavailable', problem: expect.stringMatching(cause) });
  expect(await keysOf(name, plain, 0)).toBe('');
});

it('takes a URL over REST, and shows no password anywhere', async () => {
  const answers = [
    await create('made', { nodes: [`redis://:${ENCODED}@${plain.address}/6`] }),
    await create('bad', { nodes: [`redis://:wrong-horse@${plain.address}`] }),
    await create('bad', { nodes: [`redis://:${PASSWORD}@${plain.address}`] }),
    await create('bad', { nodes: [`redis://:one-horse@${plain.address}`], password: 'two-horse' }),
  ];
  expect(answers.map(({ status }) => status)).toEqual([201, 400, 400, 400]);
  expect(answers[0].body.backing).toEqual({ type: 'redis', nodes: [plain.address], database: 6 });
  await fill('made');

  const shown = [JSON.stringify(answers.map(({ body }) => body))];
  for (const route of ['/v1/devices', '/v1/doctor', '/v1/stats', '/healthz', '/metrics']) {
    const { status, body } = await daemon.request('GET', route);
    expect([route, status]).not.toEqual([route, 404]);
    shown.push(Buffer.isBuffer(body) ? String(body) : JSON.stringify(body));
  }
  const { code, stdout, stderr } = await cliWith({}).run('check-config', daemon.configFile, '--json');
  expect(code).toBe(0);
  shown.push(stdout, stderr, await daemon.reload(daemon.config), daemon.output);
  expect(shown.join('\n').match(/.{0,80}horse.{0,80}/g)).toBeNull();
});

it('has every page after a restart', async () => {
  const old = daemon;
  daemon = await daemon.restart();
  for (const [name] of [...ways, ['made']]) expect(await daemon.holds(name, 0, pages)).toBe(true);
  expect(old.output + daemon.output).not.toContain('horse');
});
