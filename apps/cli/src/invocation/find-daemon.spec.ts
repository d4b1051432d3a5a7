// Nothing here connects: these tests only ask where a command would go, and with which token.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { findDaemon } from './find-daemon.js';

const root = mkdtempSync(join(tmpdir(), 'zswapd-'));
afterAll(() => rmSync(root, { recursive: true }));

function stateFolder(name, url = undefined) {
  const folder = join(root, name);
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'token'), `token of ${name}\n`);
  if (url) writeFileSync(join(folder, 'daemon.json'), JSON.stringify({ version: 1, pid: 1, url, nbd: [] }));
  return folder;
}

function configFile(name, contents) {
  writeFileSync(join(root, name), contents);
  return join(root, name);
}

const stateDir = stateFolder('running', 'http://127.0.0.1:1001');
const stopped = stateFolder('stopped');
const find = (flags, variables = {}) => findDaemon(flags, { XDG_STATE_HOME: join(root, 'nowhere'), ...variables });

it('uses the default state folder, and then the default address', async () => {
  stateFolder('home/zswapd', 'http://127.0.0.1:1002');
  const found = await find({}, { XDG_STATE_HOME: join(root, 'home') });
  expect(found).toEqual({ url: 'http://127.0.0.1:1002', token: 'token of home/zswapd' });
  expect(await find({})).toEqual({ url: 'http://127.0.0.1:9747' });
});

it('never takes another daemon for that of a folder which was named', async () => {
  await expect(find({ stateDir: stopped })).rejects.toMatchObject({ reason: 'unreachable' });
  await expect(find({ stateDir: '' })).rejects.toMatchObject({ exitCode: 2 });
  expect(await find({ stateDir }, { ZSWAPD_URL: 'http://127.0.0.1:2' })).toMatchObject({
    url: 'http://127.0.0.1:1001',
  });
});

it('puts flags over variables, and variables over the folder', async () => {
  const variables = { ZSWAPD_URL: 'http://127.0.0.1:2', ZSWAPD_TOKEN: 'variable', ZSWAPD_STATE_DIR: stateDir };
  expect(await find({}, variables)).toEqual({ url: 'http://127.0.0.1:2', token: 'variable' });
  expect(await find({ url: '3', token: 'flag' }, variables)).toEqual({ url: 'http://127.0.0.1:3', token: 'flag' });
});

it.each(['http://127.0.0.9:1', 'https://localhost:1', 'http://[::1]:1', 'unix:/run/z.sock'])(
  "gives the folder's token to %s",
  async (url) => expect(await find({ url, stateDir })).toEqual({ url, token: 'token of running' }),
);

it.each([
  'http://192.0.2.1:1',
  'https://far.invalid',
  'http://127.0.0.1.far.invalid',
  'http://localhost@far.invalid',
  'http://[2001:db8::1]:1',
])("keeps the folder's token from %s", async (url) => {
  await expect(find({ url, stateDir })).rejects.toMatchObject({ exitCode: 4 });
  await expect(find({}, { ZSWAPD_URL: url, ZSWAPD_STATE_DIR: stateDir })).rejects.toMatchObject({ exitCode: 4 });
  expect(await find({ url, stateDir, token: 'given' })).toEqual({ url, token: 'given' });
});

it('reaches a daemon that listens everywhere on loopback', async () => {
  expect((await find({ stateDir: stateFolder('v4', 'http://0.0.0.0:5') })).url).toBe('http://127.0.0.1:5');
  expect((await find({ stateDir: stateFolder('v6', 'http://[::]:5') })).url).toBe('http://[::1]:5');
});

it("follows a config's state folder, and then its address", async () => {
  const inConfig = (text, encoding = 'utf8') => find({ config: configFile('c.yaml', Buffer.from(text, encoding)) });
  const running = { url: 'http://127.0.0.1:1001', token: 'token of running' };
  expect(await inConfig('stateDir: ./running\nhttp: { listen: 7 }\nmistyped: 1')).toEqual(running);
  expect(await inConfig('\ufeffstateDir: running\r\n', 'utf16le')).toEqual(running);
  expect((await inConfig('stateDir: stopped\nhttp: { listen: "unix:h.sock" }')).url).toBe(`unix:${root}/h.sock`);
  await expect(inConfig('stateDir: stopped\nhttp: { listen: "192.0.2.1:7" }')).rejects.toMatchObject({ exitCode: 4 });
  await expect(inConfig('stateDir: stopped\nhttp: { listen: 0 }')).rejects.toThrow('No daemon is running');
  await expect(inConfig('stateDir: [')).rejects.toThrow(/c\.yaml:1:/);
});

it('names a damaged daemon.json, and does without it when it has an address and a token', async () => {
  const damaged = stateFolder('damaged');
  writeFileSync(join(damaged, 'daemon.json'), '{"ver');
  await expect(find({ stateDir: damaged })).rejects.toThrow(/Cannot read .*daemon\.json/);
  expect(await find({ stateDir: damaged, url: 'unix:s', token: 't' })).toEqual({ url: 'unix:s', token: 't' });
});
