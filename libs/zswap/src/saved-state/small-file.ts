import type { Files } from '#system';
import { parseJson } from './shared-layout.js';

const MAX_BYTES = 1024;

/** Reads a note of a few fields. Gives nothing if it is missing or is not JSON, and throws if it cannot be read. */
export async function readJson<T>(files: Files, path: string): Promise<Partial<T> | undefined> {
  if (!files.existsSync(path)) return undefined;
  const file = await files.open(path, 'r');
  try {
    const bytes = Buffer.alloc(MAX_BYTES);
    return parseJson<T>(bytes.subarray(0, (await file.read(bytes, 0, bytes.length, 0)).bytesRead));
  } finally {
    await file.close();
  }
}
