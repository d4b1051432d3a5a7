import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from '@jest/globals';
import { ROOT } from '../support/daemon.js';
import { run } from '../support/programs.js';
import { brokenPromises } from './surface.js';

const releases = join(ROOT, 'test/promises/releases');
let current;

beforeAll(async () => {
  current = JSON.parse(await run(process.execPath, [join(ROOT, 'test/promises/survey.js')], { timeoutMs: 240_000 }));
}, 240_000);

it.each(readdirSync(releases))('the built package keeps every name and type of %s', (file) => {
  expect(brokenPromises(JSON.parse(readFileSync(join(releases, file), 'utf8')), current)).toEqual([]);
});
