// Shared memory, version 1. It is a folder on a tmpfs with these files:
//
//   layout             JSON: the version, and the boot in which the folder was made
//   catalog            devices, accounts, pools and dictionaries, which tables number     catalog.ts
//   entries, commits   the entry table and its log                                        entry-table.ts, commit-log.ts
//   groups             cold groups                                                        cold-groups.ts
//   pages              the pages of all pools
//   chainsN.parts      the chains of pool N                                               pool.ts
//   poolN.*            the tables of its driver
//   rescued-DEVICE     (slot u32 | page) ...: pages of an image that a spill overwrites   ledger.ts
//   owner              the daemon's state folder, for people; the cache does not read it
//
// Tables are sparse arrays of records in the machine's byte order. A change to any of these, or to a built-in driver's
// layout, needs a new version.
//
// Version 2 is that of a cache with a key. Its `layout` has the key's id too, and its entries may name encrypted records.
// Nothing in shared memory is itself encrypted.
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { codeOf, isPrivateFolder, messageOf, resourceLimit, SharedFolder, type SharedMemory } from '#system';
import { Catalog, type Shared } from '../catalog.js';
import { keyMismatch, type Key } from '../cipher/key.js';
import { ZswapError } from '../errors.js';
import { FOLIO_BYTES } from '../limits.js';

const PLAIN_VERSION = 1;
const ENCRYPTED_VERSION = 2;
const AUTO_FOLDER = '/dev/shm';
/** The tables take a few percent more than the pool. */
const ROOM_FACTOR = 1.1;

/** What the folders of this user's caches start with. */
export const FOLDER_PREFIX = `zswapd-${process.geteuid?.()}-`;

/** The folder of the cache with this key, for a setting other than `off`. */
export function sharedFolderOf(setting: string, key: string): string {
  const digest = createHash('sha256').update(key).digest('hex').slice(0, 16);
  return join(setting === 'auto' ? AUTO_FOLDER : setting, FOLDER_PREFIX + digest);
}

/** The room that a pool of this size needs, with its tables. */
export function sharedBytesFor(poolBytes: number): number {
  return poolBytes * ROOM_FACTOR + 2 * FOLIO_BYTES;
}

/** Opens a cache's folder. With `auto`, it gives the reason instead where there is no place for a new one. */
export function openSharedFolder(setting: string, key: string, poolBytes: number): SharedMemory | string {
  const path = sharedFolderOf(setting, key);
  let memory: SharedMemory;
  try {
    memory = SharedFolder.open(path);
  } catch (cause) {
    // Going on without a folder of ours would give up the pages in it.
    if (setting === 'auto' && !isPrivateFolder(path)) return messageOf(cause);
    throw new ZswapError(codeOf(cause) === 'EBUSY' ? 'in_use' : 'invalid_argument', messageOf(cause), { cause });
  }
  // The pool is one file.
  const roomBytes = Math.min(memory.freeBytes(), resourceLimit('file size'));
  const [freeMib, neededMib] = [roomBytes, sharedBytesFor(poolBytes)].map((bytes) => Math.ceil(bytes / 2 ** 20));
  if (setting !== 'auto' || freeMib >= neededMib || memory.names().length > 0) return memory;
  memory.close();
  return `${AUTO_FOLDER} can take ${freeMib} MiB from this process, and a full pool needs ${neededMib} MiB`;
}

/**
 * Throws if the memory has another version's layout, or devices that need another key. Empties it if it is from another
 * boot, or was never finished.
 */
export function prepareLayout(memory: SharedMemory, bootId: string | undefined, key: Key | undefined): Shared {
  const layout = parseJson<{ version: unknown; bootId: unknown; keyId: unknown }>(memory.read('layout'));
  const isKnown = layout?.version === PLAIN_VERSION || layout?.version === ENCRYPTED_VERSION;
  if (typeof layout?.version === 'number' && !isKnown) {
    const problem = `The shared memory in ${memory.path} has layout version ${layout.version}`;
    const advice = 'It is left as it was: start the version that wrote it, and stop that cleanly';
    throw new ZswapError('bad_state_file', `${problem}, and this zswapd reads up to ${ENCRYPTED_VERSION}. ${advice}`);
  }
  const isUsable = isKnown && layout.bootId === bootId;
  if (!isUsable) emptyLayout(memory);
  const catalog = new Catalog(memory);
  const needsKey = layout?.version === ENCRYPTED_VERSION && catalog.namesUnder('device/').length > 0;
  const mismatch = needsKey && keyMismatch(String(layout.keyId), key);
  if (mismatch) {
    const problem = `The devices in the shared memory in ${memory.path} are ${mismatch}`;
    throw new ZswapError('bad_state_file', `${problem}. They are left as they were`);
  }
  const version = key ? ENCRYPTED_VERSION : PLAIN_VERSION;
  if (!isUsable || layout.version !== version || layout.keyId !== key?.id) {
    memory.replace('layout', Buffer.from(JSON.stringify({ version, bootId, keyId: key?.id })));
  }
  return { memory, catalog };
}

export function emptyLayout(memory: SharedMemory): void {
  // Without this one, whatever a kill leaves of the others counts for nothing.
  memory.remove('layout');
  for (const name of memory.names()) memory.remove(name);
}

export function parseJson<T>(bytes: Buffer | undefined): Partial<T> | undefined {
  try {
    return (JSON.parse(String(bytes)) as Partial<T> | null) ?? undefined;
  } catch {
    return undefined;
  }
}
