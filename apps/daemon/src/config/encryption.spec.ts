import { chmodSync, readFileSync } from 'node:fs';
import { afterAll, expect, it } from '@jest/globals';
import { warningText } from './config-warning.js';
import { checkKey, forgottenKey, keyWarnings } from './encryption.js';
import { ConfigFolder } from './testing/config-folder.js';
import { startWarnings } from './warnings.js';

const DIGITS = '0123456789abcdef'.repeat(4);
const folder = new ConfigFolder();
const keyFile = folder.write('key', DIGITS);
const load = (text, environment = {}) => folder.load(`stateDir: state\n${text}`, {}, environment);
afterAll(() => folder.remove());

it.each([
  [`encryption: ${DIGITS}`, /must be a mapping with the keys keyFile/],
  [`encryption: { key: ${DIGITS} }`, /did you mean keyFile/],
  [`encryption: { keyFile: ${DIGITS} }`, /not the key itself/],
  [`encryption: { keyFile:${DIGITS} }`, /not a known key/],
  [`encryption: { ${DIGITS} }`, /not a known key/],
  [DIGITS, /must be a mapping/],
  ['encryption: {}', /keyFile is missing/],
])('a mistake is named, and a key in it is not quoted (%#)', async (text, complaint) => {
  const lines = (await folder.mistakes(text)).join('\n');
  expect(lines).toMatch(complaint);
  expect(lines).not.toContain('456789');
});

it.each(['$CREDENTIALS_DIRECTORY/key', '${CREDENTIALS_DIRECTORY}/key'])('%s needs systemd', async (path) => {
  const text = `encryption: { keyFile: '${path}' }`;
  expect((await load(text, { CREDENTIALS_DIRECTORY: folder.path })).encryption).toEqual({ keyFile });
  await expect(checkKey(await load(text))).rejects.toThrow(/does not exist.*LoadCredential/);
});

it('a key file that all can read is questioned', async () => {
  const config = await load('encryption: { keyFile: key }');
  chmodSync(keyFile, 0o644);
  expect((await keyWarnings(config)).map(warningText)).toEqual([expect.stringMatching(/world-readable.*chmod o=/)]);
  chmodSync(keyFile, 0o640);
  expect(await keyWarnings(config)).toEqual([]);
});

it('an image is said to stay plain, but only where there is a key', async () => {
  const devices = 'devices: { name: disk, size: 1G, backing: { type: image, path: disk.raw } }';
  const line = expect.stringMatching(/image of device disk is not encrypted/);
  expect(await startWarnings(await load(`encryption: { keyFile: key }\n${devices}`))).toContainEqual(line);
  expect(await startWarnings(await load(devices))).not.toContainEqual(line);
});

it('a check tells of a state folder that needs another key, or one at all', async () => {
  const note = readFileSync(new URL('../../../../test/fixtures/v3/killed/swap.saved.encrypted', import.meta.url));
  folder.write('used/devices/swap.saved.encrypted', note);
  chmodSync(folder.write('other', 'ab'.repeat(32)), 0o600);
  expect(await forgottenKey(await folder.load('stateDir: used'))).toEqual([expect.stringMatching(/no key is set/)]);
  expect(await keyWarnings(await folder.load('stateDir: used\nencryption: { keyFile: other }'))).toMatchObject([
    { problem: expect.stringMatching(/swap is encrypted with another key/) },
  ]);
  await checkKey(await folder.load('stateDir: used\nencryption: { keyFile: key }'));
});
