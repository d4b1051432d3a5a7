import { expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { parseDuration, parseSize } from './quantities.js';

it.each([
  [4096, 4096],
  ['512M', 2 ** 29],
  ['512MiB', 2 ** 29],
  ['512 mb', 2 ** 29],
  ['512Mi', 2 ** 29],
  ['1.5G', 1.5 * 2 ** 30],
  ['0x1000', 4096],
  ['0x1B', 27],
  [' 6 T ', 6 * 2 ** 40],
])('reads the size %j', (text, sizeBytes) => expect(parseSize(text)).toBe(sizeBytes));

it.each(['', 'G', '12X', '1,5G', '1.5', '1.000', '-1', '1e3', '1 5G', '8P', '1GG', 1.5, -1, NaN, null, true, [[1]]])(
  'refuses the size %j',
  (text) => expect(parseSize(text)).toBeUndefined(),
);

it('reads times', () => {
  expect([90, '90s', '10 min', '1.5h', '1d', 'h', '-1s', '1w'].map(parseDuration)).toEqual([
    ...[90, 90, 600, 5400, 86_400],
    ...[undefined, undefined, undefined],
  ]);
});

it('reads any size that is well written, as exact arithmetic does', () => {
  const random = new SeededRandom(1);
  for (let round = 0; round < 20_000; round++) {
    const [hundredths, power] = [random.below(400_000), random.between(1, 4)];
    const unit = 'KMGT'[power - 1] + random.pick(['', 'B', 'iB', 'i']);
    const text = (hundredths / 100).toFixed(2) + random.pick(['', ' ']) + random.pick([unit, unit.toLowerCase()]);
    const error = parseSize(text) - Number((BigInt(hundredths) * 1024n ** BigInt(power)) / 100n);
    // A double has no room for both terabytes and parts of a byte.
    if (!(Math.abs(error) <= (power === 4 ? 1 : 0))) expect({ text, error }).toEqual({ text, error: 0 });
  }
});

it('makes of any text a whole number of bytes that reads as itself, or nothing', () => {
  const random = new SeededRandom(2);
  let readCount = 0;
  for (let round = 0; round < 50_000; round++) {
    const text = Array.from({ length: random.below(8) }, () => random.pick([...'001999..,, xXkMGPibBe-+%\n'])).join('');
    const size = parseSize(text);
    if (size === undefined) continue;
    readCount++;
    const isSound = Number.isSafeInteger(size) && size >= 0 && parseSize(size) === size && !/[,%+-]/.test(text);
    if (!isSound) throw new Error(`${JSON.stringify(text)} gave ${size}`);
  }
  expect(readCount).toBeGreaterThan(1000);
});
