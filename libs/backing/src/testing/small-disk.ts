import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { intercept } from './disk-faults.js';

/** Makes the stores see a file system of `sizeBytes` that holds only the folder's files. Returns a gauge of its free room. */
export function pretendSmallDisk(folder: string, sizeBytes: number): () => number {
  const freeBytes = () =>
    readdirSync(folder).reduce((rest, name) => rest - statSync(join(folder, name)).blocks * 512, sizeBytes);
  intercept('call', (real, name: string, ...values) =>
    name === 'freeBytes' ? Promise.resolve(freeBytes()) : real(name, ...values),
  );
  return freeBytes;
}
