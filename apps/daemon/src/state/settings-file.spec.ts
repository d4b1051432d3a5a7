import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it } from '@jest/globals';
import { readSettings, writeSettings } from './settings-file.js';

const FIXTURE = 'test/fixtures/v1/settings.json';
const folder = mkdtempSync(join(tmpdir(), 'zswapd-settings-'));
const file = join(folder, 'settings.json');
afterAll(() => rmSync(folder, { recursive: true }));

function failureOf(contents) {
  writeFileSync(file, contents);
  return readSettings(file).then(
    () => 'it was read',
    ({ message }) => message,
  );
}

it('writes version 1 as it reads it', async () => {
  await writeSettings(file, await readSettings(FIXTURE));
  expect(readFileSync(file, 'utf8')).toBe(readFileSync(FIXTURE, 'utf8'));
});

it('refuses the file cut at any byte, or with a bit of any byte flipped', async () => {
  const whole = readFileSync(FIXTURE);
  for (let offset = 0; offset < whole.length; offset++) {
    const flipped = Buffer.from(whole);
    flipped[offset] ^= 1 << (offset % 8);
    for (const contents of [whole.subarray(0, offset), flipped]) {
      const failure = await failureOf(contents);
      if (!/damaged|format version/.test(failure)) throw new Error(`At byte ${offset}: ${failure}`);
    }
  }
  expect(await failureOf(whole)).toBe('it was read');
});

it('tells a newer version from damage', async () => {
  expect(await failureOf('{"version":2}')).toMatch(/format version 2, .* a newer one may have written it/);
});
