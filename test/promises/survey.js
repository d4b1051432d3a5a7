// node survey.js [--record] [CHECKOUT]
// Prints the public surface of a built checkout. With --record it is kept in releases/, for promises.slow.spec.ts to guard.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { BuiltPackage } from './built-package.js';
import { readCommands } from './readers/commands.js';
import { readConfig, unsampledKeys } from './readers/config.js';
import { readDaemon, uncalledRoutes } from './readers/daemon.js';
import { readExports } from './readers/exports.js';
import { Surface } from './surface.js';

const { values, positionals } = parseArgs({ options: { record: { type: 'boolean' } }, allowPositionals: true });
const built = new BuiltPackage(positionals[0] ?? join(import.meta.dirname, '../..'));
const surface = new Surface();
for (const read of [readExports, readCommands, readConfig, readDaemon]) await read(built, surface);

// One name to a line.
const text = JSON.stringify({ version: 1, ...surface }, undefined, 1).replace(/\n {3}|\n {2}(?=])/g, '');
if (values.record) {
  const gaps = [...(await unsampledKeys(built)), ...uncalledRoutes(surface)];
  if (gaps.length > 0) throw new Error(`Add these to the samples in readers/ first: ${gaps.join(', ')}`);
  writeFileSync(join(import.meta.dirname, `releases/${built.manifest.version}.json`), `${text}\n`, { flag: 'wx' });
} else console.log(text);
