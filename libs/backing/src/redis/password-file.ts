import { isUtf8 } from 'node:buffer';
import { messageOf, systemFiles } from '#system';
import { BackingError } from '../store/backing-error.js';

const MAX_BYTES = 4096;

/** The one line that the file has. No message quotes it. */
export async function readPasswordFile(path: string): Promise<string> {
  try {
    const bytes = await firstBytesOf(path, MAX_BYTES + 1);
    const password = bytes.toString().replace(/^\ufeff|[\r\n]+$/g, '');
    if (password === '') throw new Error('it is empty');
    if (bytes.length > MAX_BYTES || !isUtf8(bytes) || /[\0\r\n]/.test(password))
      throw new Error(`it must hold the password alone, as one line of UTF-8 of at most ${MAX_BYTES} bytes`);
    return password;
  } catch (error) {
    // Never ENOENT, which from a store would mean that its pages are lost.
    throw new BackingError(`Cannot read the password for Redis from ${path}: ${messageOf(error)}`, 'EINVAL');
  }
}

async function firstBytesOf(path: string, mostBytes: number): Promise<Buffer> {
  const file = await systemFiles.open(path, 'r');
  try {
    const bytes = Buffer.alloc(mostBytes);
    return bytes.subarray(0, (await file.read(bytes, 0, mostBytes, 0)).bytesRead);
  } finally {
    await file.close();
  }
}
