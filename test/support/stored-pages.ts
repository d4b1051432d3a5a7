import { createHash } from 'node:crypto';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, scratchFolder } from './daemon.js';

export const VERSION_1 = join(ROOT, 'test/fixtures/v1');

/** A folder for a daemon, whose state folder is a copy of a fixture. */
export function folderWith(fixture) {
  const folder = scratchFolder();
  cpSync(join(VERSION_1, fixture), join(folder, 'state'), { recursive: true });
  return folder;
}

/** What the devices of those fixtures hold, and so this can never change. An empty page follows. */
export function storedPages(device, count) {
  const noise = () => createHash('shake256', { outputLength: 4096 }).update(`${device}3`).digest();
  const page = (_, slot) => (slot === 3 ? noise() : Buffer.alloc(4096, `Page ${slot} of ${device}. `));
  return Buffer.concat([...Array.from({ length: count }, page), Buffer.alloc(4096)]);
}
