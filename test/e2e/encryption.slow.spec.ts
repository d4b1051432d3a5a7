import { mkdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it, jest } from '@jest/globals';
import { cliWith, failure } from '../support/cli.js';
import { cleanUp, refusedStart, scratchFolder, startDaemon } from '../support/daemon.js';
import { digestsIn, filesWith, markedPages } from '../support/markers.js';

jest.setTimeout(180_000);
afterAll(cleanUp);

// The tests follow one state folder from before its key to the loss of that key.
const folder = scratchFolder();
const stateDir = join(folder, 'state');
const credentials = join(folder, 'credentials');
const keyFile = join(credentials, 'key');
const options = { folder, env: { CREDENTIALS_DIRECTORY: credentials } };
const cli = cliWith({ ZSWAPD_STATE_DIR: stateDir });
const pages = markedPages(1, 96);
const plain = {
  devices: [
    { name: 'swap', size: '4M', backing: { type: 'swapfile' } },
    { name: 'ahead', size: '4M', backing: { type: 'swapfile', path: 'ahead.swap' } },
    { name: 'disk', size: '1M', backing: { type: 'image', path: 'disk.raw' } },
  ],
};
const keyed = { ...plain, encryption: { keyFile: '$CREDENTIALS_DIRECTORY/key' } };
let daemon, key;

const readable = () => filesWith(folder).sort();
const encryptionCheck = async () =>
  (await daemon.call('GET', '/v1/doctor')).checks.find(({ name }) => name === 'encryption');

async function expectWhole() {
  for (const name of ['swap', 'ahead']) expect(await daemon.holds(name, 0, pages)).toBe(true);
}

it('makes a key for its owner alone, and never overwrites one', async () => {
  mkdirSync(credentials);
  const output = await cli.text('make-key', keyFile);
  key = readFileSync(keyFile, 'utf8').trim();
  expect(key).toMatch(/^[\da-f]{64}$/);
  expect(output).not.toContain(key);
  expect(statSync(keyFile).mode & 0o777).toBe(0o600);
  expect(await cli.run('make-key', keyFile)).toMatchObject(failure(1, /it exists/));
  expect(readFileSync(keyFile, 'utf8').trim()).toBe(key);
});

it('takes a key at a restart without saving a page in the clear, and encrypts what is older', async () => {
  writeFileSync(join(folder, 'ahead.swap'), Buffer.alloc(2 ** 22));
  daemon = await startDaemon(plain, options);
  for (const name of ['swap', 'ahead']) {
    await daemon.store(name, 0, Buffer.concat([pages, pages]));
    await daemon.call('POST', `/v1/devices/${name}/writeback`, { index: 48, count: 144 });
    await daemon.call('DELETE', `/v1/devices/${name}/pages/96?count=96`);
  }
  expect(await daemon.request('POST', '/v1/devices/swap/encrypt')).toMatchObject({ status: 400 });
  expect(await daemon.reload(keyed)).toMatch(/wait for a restart: .*encryption/);

  expect(await cli.json('restart')).toMatchObject({ savesBecause: null });
  await daemon.ready();
  expect(daemon.output).toMatch(/The image of device disk is not encrypted/);
  expect(readable()).toEqual(['ahead.swap', 'state/swap.swap']);
  expect((await daemon.device('swap')).encryption).toEqual({ plainPages: 32, hasPlainRemains: true });
  expect((await encryptionCheck()).findings).toMatchObject([
    { code: 'plain_remains', device: 'swap', remedy: expect.stringContaining('encrypt swap') },
    { device: 'ahead' },
    { device: 'disk' },
  ]);

  expect(await cli.text('encrypt')).toMatch(/swap: encrypted 32 pages\nahead: encrypted 32 pages/);
  expect(readable()).toEqual([]);
  expect(await encryptionCheck()).toMatchObject({ status: 'ok', summary: expect.stringContaining('images are not') });
  await expectWhole();
});

it('shows the key in no answer and no log', async () => {
  const routes = ['/v1/devices', '/v1/stats', '/v1/pool', '/v1/doctor', '/metrics', '/openapi.json'];
  const bodies = await Promise.all(routes.map((route) => daemon.call('GET', route)));
  const texts = bodies.map((body) => (Buffer.isBuffer(body) ? String(body) : JSON.stringify(body)));
  expect([...texts, daemon.output].filter((text) => text.includes(key))).toEqual([]);
  expect(filesWith(folder, key)).toEqual(['credentials/key']);
});

it('refuses to restart into another key, and goes on', async () => {
  renameSync(keyFile, `${keyFile}.right`);
  writeFileSync(keyFile, 'ab'.repeat(32), { mode: 0o600 });
  const { status, body } = await daemon.request('POST', '/v1/restart', {});
  renameSync(`${keyFile}.right`, keyFile);
  expect([status, body.detail]).toEqual([400, expect.stringContaining('encrypted with another key')]);
  await expectWhole();
});

it.each(['SIGKILL', 'SIGTERM'])('starts only with its key after %s, and harms no file without', async (signal) => {
  await daemon.stop(signal);
  expect(readable()).toEqual([]);
  const before = digestsIn(stateDir);
  writeFileSync(join(folder, 'other'), 'cd'.repeat(32));
  for (const [encryption, complaint] of [
    [undefined, /Device \w+ is encrypted, and no key is set/],
    [{ keyFile: 'other' }, /Device \w+ is encrypted with another key/],
    [{ keyFile: 'absent' }, /absent does not exist/],
  ]) {
    const refusal = await refusedStart({ ...plain, encryption }, options);
    expect(refusal).toEqual({ code: 2, output: expect.stringMatching(complaint) });
  }
  expect(digestsIn(stateDir)).toEqual(before);
  daemon = await startDaemon(keyed, options);
  await expectWhole();
});

it('starts empty with a new key once the files that the message names are deleted', async () => {
  await daemon.stop();
  rmSync(join(stateDir, 'devices'), { recursive: true });
  renameSync(join(folder, 'other'), join(stateDir, 'key'));
  daemon = await startDaemon({ ...plain, encryption: { keyFile: 'state/key' } }, options);
  expect(await daemon.device('swap')).toMatchObject({ state: 'ok', storedPages: 0, backingPages: 0 });
  expect(daemon.output).toMatch(/The key file is in the state folder/);
});

it('does not take its key file for an image over REST', async () => {
  const device = { name: 'slip', size: '4K', backing: { type: 'image', path: 'key' } };
  const { status, body } = await daemon.request('POST', '/v1/devices', device);
  expect([status, body.detail]).toEqual([400, expect.stringContaining("daemon's own files")]);
});
