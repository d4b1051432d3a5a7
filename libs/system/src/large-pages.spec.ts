import { describe, expect, it, jest } from '@jest/globals';
import * as native from './native.js';
import { SeededRandom } from './seeded-random.js';

const { addressOf, libc } = native;
const EINVAL = -1;

/** Loads RecordTable over a C library that acts as on a kernel with larger pages. */
async function recordTableWith(pageBytes: number) {
  const madvise = libc.bind('int madvise(void *, size_t, int)');
  const fakes = {
    getpagesize: () => pageBytes,
    madvise: (start, length, advice) =>
      (addressOf(start.buffer) + BigInt(start.byteOffset)) % BigInt(pageBytes) === 0n
        ? madvise(start, Math.ceil(length / pageBytes) * pageBytes, advice)
        : EINVAL,
  };
  const bind = (prototype) => fakes[/(\w+)\(/.exec(prototype)[1]];
  jest.resetModules();
  jest.unstable_mockModule('./native.js', () => ({ ...native, libc: { bind } }));
  return (await import('./record-table.js')).RecordTable;
}

function residentBytes(memory: Uint8Array): number {
  const pageBytes = libc.bind('int getpagesize()')();
  const pages = new Uint8Array(memory.length / pageBytes);
  expect(libc.bind('int mincore(void *, size_t, void *)')(memory, memory.length, pages)).toBe(0);
  return pages.reduce((count, flags) => count + (flags & 1), 0) * pageBytes;
}

(libc ? describe : describe.skip).each([16_384, 65_536])('with kernel pages of %d bytes', (pageBytes) => {
  it.each([64, 4096])(
    'a table of %d-byte records gives back whole pages, and counts what stays',
    async (recordBytes) => {
      const table = new (await recordTableWith(pageBytes))(recordBytes);
      const spanBytes = 4 * 2 ** 20;
      const random = new SeededRandom(pageBytes);
      const ids = Array.from({ length: spanBytes / recordBytes - 1 }, () => table.allocate());
      const memory = table.view(0, 0, spanBytes).fill(0xaa);

      const kept = new Set(Array.from({ length: 20 }, () => random.pick(ids)));
      for (const id of ids) if (!kept.has(id)) table.free(id);
      table.trim();

      const heldBytes = new Set([...kept].map((id) => Math.floor((id * recordBytes) / pageBytes))).size * pageBytes;
      expect([residentBytes(memory), table.sizeBytes - table.bookkeepingBytes]).toEqual([heldBytes, heldBytes]);
      expect([...kept].filter((id) => table.view(id, 0, recordBytes).some((byte) => byte !== 0xaa))).toEqual([]);
    },
  );
});
