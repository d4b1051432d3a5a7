import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf } from '#system';

/** After a crash the file has its old contents or its new ones. Only its owner can read it. */
export async function writeAtomically(path: string, contents: string): Promise<void> {
  const draftPath = `${path}.draft`;
  try {
    await writeSynced(draftPath, 'w', contents);
    await rename(draftPath, path);
    await writeSynced(dirname(path), 'r');
  } catch (cause) {
    await rm(draftPath, { force: true }).catch(() => undefined);
    throw new Error(`Cannot save ${path}: ${messageOf(cause)}`, { cause });
  }
}

async function writeSynced(path: string, flags: string, contents?: string): Promise<void> {
  const handle = await open(path, flags, 0o600);
  try {
    if (contents !== undefined) await handle.writeFile(contents);
    await handle.sync();
  } finally {
    await handle.close();
  }
}
