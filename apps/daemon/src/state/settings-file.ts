// settings.json, version 1: { version, checksum, settings: { instanceId, overrides } }, where the checksum is the
// SHA-256 of `settings` as compact JSON.
import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { codeOf, messageOf } from '#system';
import { ZswapError } from '#zswap';
import { writeAtomically } from './atomic-file.js';
import type { Override } from './overrides.js';

const VERSION = 1;

export interface SavedSettings {
  /** Sets this daemon's keys apart in a shared Redis. */
  readonly instanceId: string;
  readonly overrides: readonly Override[];
}

function checksumOf(settings: unknown): string {
  return createHash('sha256')
    .update(JSON.stringify(settings ?? null))
    .digest('hex');
}

/** Gives `undefined` if there is no such file. */
export async function readSettings(path: string): Promise<SavedSettings | undefined> {
  try {
    const { version, checksum, settings } = parse(await readFile(path, 'utf8'));
    if (typeof version === 'number' && version !== VERSION) {
      throw new Error(
        `it has format version ${version}, and this zswapd reads ${VERSION}; a newer one may have written it`,
      );
    }
    if (version !== VERSION || checksum !== checksumOf(settings))
      throw new Error('it is damaged: it fails its checksum');
    return settings as SavedSettings;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    const advice = 'The file is left as it was. Moving it away gives up what was set over REST, and any pages in Redis';
    throw new ZswapError('bad_state_file', `Cannot read ${path}: ${messageOf(error)}. ${advice}`);
  }
}

export async function writeSettings(path: string, settings: SavedSettings): Promise<void> {
  await writeAtomically(path, JSON.stringify({ version: VERSION, checksum: checksumOf(settings), settings }));
}

function parse(text: string): Record<string, unknown> {
  try {
    return { ...(JSON.parse(text) as object) };
  } catch {
    // The parser's own message would quote the file, which may hold a password.
    throw new Error('it is truncated or damaged');
  }
}
