import { mkdtemp, open, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it } from '@jest/globals';
import { diskSize } from './input-file.js';

it.each([0, 1, 4096, 2 ** 33 + 512])('finds a size of %d bytes by reading alone', async (sizeBytes) => {
  const folder = await mkdtemp(join(tmpdir(), 'zswapd-'));
  const handle = await open(join(folder, 'disk'), 'w+');
  try {
    await handle.truncate(sizeBytes);
    expect(await diskSize(handle)).toBe(sizeBytes);
  } finally {
    await handle.close();
    await rm(folder, { recursive: true });
  }
});
