import { readFileSync, writeFileSync } from 'node:fs';
import { afterEach, describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { StoreBench } from '../testing/store-bench.js';
import { FileCalls } from './file-calls.js';
import { BUFFER_BYTES } from './protocol.js';

describe('calls on the file threads', () => {
  const bench = new StoreBench();
  const random = new SeededRandom(1);
  const contents = random.fill(Buffer.alloc(3 * BUFFER_BYTES));
  let calls: FileCalls;

  async function open(path: string) {
    calls = new FileCalls('a file system');
    calls.descriptor = await calls.call('open', path, true);
  }
  afterEach(() => calls.call('close', calls.descriptor).then(() => calls.end()));

  it('give each of many reads its own bytes, and nothing around them', async () => {
    writeFileSync(bench.path(), contents);
    await open(bench.path());
    const check = async () => {
      const length = random.between(1, random.pick([10, 5000, 5000, 5000, BUFFER_BYTES + 5000]));
      const position = random.pick([random.below(contents.length), contents.length - 5]);
      const target = Buffer.alloc(length + 6);
      const count = await calls.read(target, 3, length, position);
      const expected = Buffer.alloc(length + 6);
      const expectedCount = contents.copy(expected, 3, position, position + Math.min(length, BUFFER_BYTES));
      return count === expectedCount && target.equals(expected);
    };
    expect(await Promise.all(Array.from({ length: 200 }, check))).not.toContain(false);
  });

  it('fail a bad read alone', async () => {
    writeFileSync(bench.path(), 'text');
    await open(bench.path());
    const positions = [0, 0, 0, 0, 0, 1, -5, 2];
    const outcomes = await Promise.allSettled(positions.map((position) => calls.read(Buffer.alloc(4), 0, 4, position)));
    expect(outcomes.map((outcome) => ('value' in outcome ? outcome.value : 'failed'))).toEqual([
      4,
      4,
      4,
      4,
      4,
      3,
      'failed',
      2,
    ]);
  });

  it('write as much as one buffer holds', async () => {
    await open(bench.path());
    expect(await calls.writev([contents.subarray(0, 999), contents.subarray(999)], 0)).toBe(BUFFER_BYTES);
    expect(readFileSync(bench.path()).equals(contents.subarray(0, BUFFER_BYTES))).toBe(true);
  });
});
