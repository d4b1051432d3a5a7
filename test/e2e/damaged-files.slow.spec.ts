import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, jest } from '@jest/globals';
import { cleanUp, refusedStart, startDaemon } from '../support/daemon.js';
import { makePages } from '../support/pages.js';

jest.setTimeout(240_000);
afterEach(cleanUp);

const pages = makePages(1, 512);
const ram = { name: 'ram', size: '4M' };

it('names a damaged or newer state file, and leaves it as it was', async () => {
  const daemon = await startDaemon({ devices: [ram] });
  await daemon.store('ram', 0, pages);
  await daemon.stop();
  const half = (bytes) => bytes.subarray(0, bytes.length >> 1);
  const flipped = (bytes) => bytes.map((byte, index) => (index === bytes.length - 30 ? byte ^ 1 : byte));
  for (const [name, spoil, cause] of [
    ['settings.json', half, /truncated/],
    ['settings.json', flipped, /damaged/],
    ['settings.json', (bytes) => Buffer.from(String(bytes).replace('"version":1', '"version":2')), /version 2/],
    ['devices/ram.saved', half, /truncated/],
    ['devices/ram.saved', flipped, /damaged/],
    ['devices/ram.saved', (bytes) => Buffer.from(bytes).fill(4, 8, 9), /version 4/],
  ]) {
    const file = join(daemon.stateDir, name);
    const whole = readFileSync(file);
    writeFileSync(file, spoil(whole));
    const message = expect.stringMatching(`${file}: .*${cause.source}.*left as it was`);
    if (name === 'settings.json') {
      expect(await refusedStart(daemon.config, { folder: daemon.folder })).toEqual({ code: 1, output: message });
    } else {
      const next = await daemon.restart();
      expect(await next.device('ram')).toMatchObject({ state: 'unavailable', problem: message });
      expect(await next.stop()).toBe(0);
    }
    expect(Buffer.compare(readFileSync(file), spoil(whole))).toBe(0);
    writeFileSync(file, whole);
  }
  expect(await (await daemon.restart()).holds('ram', 0, pages)).toBe(true);
});
