import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';

const TIME_LIMIT_MS = 300_000;

it(
  'no kill between two writes to shared memory loses a page, at work, in a start or in a stop',
  async () => {
    const command = [fileURLToPath(new URL('simulate.mjs', import.meta.url)), '--kills', '1500'];
    const { stdout } = await promisify(execFile)(process.execPath, command, { timeout: TIME_LIMIT_MS });
    for (const phase of ['at work', 'in a start', 'in a stop'])
      expect(stdout).toMatch(new RegExp(`[1-9]\\d+ kill ${phase}`));
    expect(stdout).toContain('page comes back');
    expect(stdout).toContain('plain records are encrypted');
    expect(stdout).toContain('1500 kills from seed 1 passed');
  },
  TIME_LIMIT_MS,
);
