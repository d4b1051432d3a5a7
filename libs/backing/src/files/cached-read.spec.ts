import { closeSync, mkdtempSync, openSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from '@jest/globals';
import { SeededRandom } from '#system';
import { readCached } from './cached-read.js';

const folder = mkdtempSync(join(tmpdir(), 'zswapd-cached-'));
const contents = new SeededRandom(1).fill(Buffer.alloc(20_000));
writeFileSync(join(folder, 'file'), contents);
const descriptor = openSync(join(folder, 'file'), 'r');

const EXT4_MAGIC = 0xef53;
const isOnExt4 = statfsSync(folder).type === EXT4_MAGIC;

afterAll(() => {
  closeSync(descriptor);
  rmSync(folder, { recursive: true });
});

describe('a read from the page cache', () => {
  it.each([
    [4001, 5000],
    [19_000, 1000],
    [20_000, 0],
  ])('at %d fills as much of its target as it says, and nothing around it', (position, availableBytes) => {
    const memory = Buffer.alloc(6000, 0xee);
    const count = readCached(descriptor, memory.subarray(7, 5007), position);
    // Some file systems, such as tmpfs, refuse every read that may not wait.
    expect(isOnExt4 ? [availableBytes] : [availableBytes, 0]).toContain(count);
    const expected = Buffer.alloc(6000, 0xee);
    contents.copy(expected, 7, position, position + count);
    expect(memory.equals(expected)).toBe(true);
  });

  it('leaves errors to the ordinary read', () => {
    expect(readCached(-1, Buffer.alloc(4096), 0)).toBe(0);
  });
});
