import { dirname } from 'node:path';
import { messageOf, replaceFile, syncFolder, systemFiles } from '#system';

/** After a crash the file has its old contents or its new ones. Only its owner can read it. */
export async function writeAtomically(path: string, contents: string): Promise<void> {
  try {
    await replaceFile(systemFiles, path, (file) => file.appendFile(Buffer.from(contents)));
    await syncFolder(dirname(path));
  } catch (cause) {
    throw new Error(`Cannot save ${path}: ${messageOf(cause)}`, { cause });
  }
}
