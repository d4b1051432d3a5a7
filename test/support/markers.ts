// Pages with bytes that are easy to find in a file or a server, however the pages were packed.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { makePages } from './pages.js';

/** It has no repeat within 8 bytes, so lz4 keeps it whole at a page's start, and it fills a same-filled page. */
export const MARKER = 'S3cr@t!x';

/** By turns text, noise that no codec shrinks, and pages that are filled with the marker. */
export function markedPages(seed: number, pageCount: number): Buffer {
  const pages = Array.from({ length: pageCount }, (_, index) => {
    if (index % 3 === 2) return Buffer.alloc(4096, MARKER);
    return makePages(seed * 100_000 + index, 1, index % 3 === 0 ? 'text' : 'noise').fill(MARKER, 0, MARKER.length);
  });
  return Buffer.concat(pages);
}

/** Every file under the folder, by its path from there. */
export function filesIn(folder: string): Record<string, Buffer> {
  const files = readdirSync(folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const paths = files.map(({ parentPath, name }) => join(parentPath, name)).sort();
  const entryOf = (path) => {
    try {
      return [[path.slice(folder.length + 1), readFileSync(path)]];
    } catch (error) {
      // A running cache deletes its drafts in the background.
      if (error.code === 'ENOENT') return [];
      throw error;
    }
  };
  return Object.fromEntries(paths.flatMap(entryOf));
}

export function filesWith(folder: string, text: string | Buffer = MARKER): string[] {
  return Object.entries(filesIn(folder)).flatMap(([name, bytes]) => (bytes.includes(text) ? name : []));
}

/** For `toEqual`, which is slow on large buffers. */
export function digestsIn(folder: string): Record<string, string> {
  const digest = (bytes: Buffer) => createHash('sha256').update(bytes).digest('hex');
  return Object.fromEntries(Object.entries(filesIn(folder)).map(([name, bytes]) => [name, digest(bytes)]));
}
