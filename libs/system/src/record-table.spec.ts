import { expect, test } from '@jest/globals';
import { RecordTable } from './record-table.js';
import { SeededRandom } from './seeded-random.js';

test.each([4, 32, 4096])('hands out the lowest free id and keeps %i-byte records apart', (recordBytes) => {
  const table = new RecordTable(recordBytes);
  const random = new SeededRandom(recordBytes);
  const lastWord = recordBytes / 4 - 1;
  const values = [0];
  for (let step = 0; step < 20_000; step++) {
    const victim = random.between(1, values.length);
    if (values[victim] !== undefined && random.chance(0.45)) {
      expect(table.get(victim, lastWord)).toBe(values[victim]);
      table.free(victim);
      values[victim] = undefined;
      continue;
    }
    const id = table.allocateZeroed();
    const gap = values.indexOf(undefined);
    expect([id, table.get(id, lastWord)]).toEqual([gap < 0 ? values.length : gap, 0]);
    table.set(id, lastWord, (values[id] = random.uint32()));
  }
});

test('gives empty pages back and keeps their neighbours', () => {
  const table = new RecordTable(4096);
  const ids = Array.from({ length: 10_000 }, () => table.allocate());
  for (const id of ids) table.set(id, 1023, id);
  const kept = ids.filter((id) => id % 10 === 0);
  for (const id of ids) if (id % 10 !== 0) table.free(id);
  expect(kept.map((id) => table.get(id, 1023))).toEqual(kept);

  for (const id of kept) table.free(id);
  table.trim();
  expect(table.sizeBytes).toBe(table.bookkeepingBytes);
});

test('catches a double free and ids that it never gave out', () => {
  const table = new RecordTable(8);
  const id = table.allocate();
  table.free(id);
  for (const bad of [id, 0, -1, 1.5, 2 ** 32 + 1]) expect(() => table.free(bad)).toThrow('not allocated');
});
