import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { builtInDrivers } from '#drivers';
import { Zswap } from '#zswap';
import type { EncryptionConfig } from './schema.js';

/** Equal for two caches if either can take up the other's shared memory. `null` without any, or if it was deleted. */
export function layoutOf(cache: Zswap): string | null {
  const { path } = cache.sharedMemory();
  try {
    return path && readFileSync(join(path, 'layout'), 'utf8');
  } catch {
    return null;
  }
}

/** Tries a setting with an empty cache, and gives its layout. Throws if a start would fail on that setting. */
export async function tryLayout(sharedMemory: string, encryption?: EncryptionConfig): Promise<string | null> {
  const [driver] = builtInDrivers;
  const cache = new Zswap({
    driver,
    maxBytes: 0,
    sharedMemory,
    encryption,
    instanceId: randomUUID(),
    log: () => undefined,
  });
  const layout = layoutOf(cache);
  await cache.close();
  return layout;
}
