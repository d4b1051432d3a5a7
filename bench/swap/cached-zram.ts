import { createHash } from 'node:crypto';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { SCRATCH } from '../support/workbench.js';
import { measureZram, type ZramFigures } from '../support/zram.js';

/** Emulated compression takes minutes and always gives the same, so the figures are kept beside the file `source`. */
export function cachedZram(source: string, pages: Buffer): ZramFigures {
  const cacheFile = `${source}.zram.json`;
  const known: Record<string, ZramFigures> = existsSync(cacheFile) ? JSON.parse(readFileSync(cacheFile, 'utf8')) : {};
  const key = `${createHash('sha256').update(pages).digest('hex')} ${process.env.GUEST_KERNEL ?? 'default'}`;
  if (key in known) return known[key];

  const pagesFile = join(SCRATCH, 'zram.pages');
  writeFileSync(pagesFile, pages);
  known[key] = measureZram(pagesFile);
  rmSync(pagesFile);
  writeFileSync(cacheFile, JSON.stringify(known, null, 2));
  return known[key];
}
