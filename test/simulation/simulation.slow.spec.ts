import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';
import { PATHS } from './paths.js';

const TIME_LIMIT_MS = 300_000;

// In a process of its own, since Jest's realm makes it five times slower.
it(
  'the simulation finds nothing wrong, replays its seed exactly, and reaches every path',
  async () => {
    const command = [fileURLToPath(new URL('simulate.mjs', import.meta.url)), '--operations', '50000'];
    const { stdout } = await promisify(execFile)(process.execPath, command, { timeout: TIME_LIMIT_MS });
    const reached = [...stdout.matchAll(/^ +[1-9]\d* (.*)$/gm)].map(([, path]) => path);
    expect(PATHS.filter((path) => !reached.includes(path))).toEqual([]);
    expect(stdout).toContain('50000 operations from seed 1 passed');
  },
  TIME_LIMIT_MS,
);
