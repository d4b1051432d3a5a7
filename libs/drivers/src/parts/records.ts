import type { RecordTable } from '#system';

/** A new record's id, or 0 when the table is full or the system has no memory for it. */
export function tryAllocate(table: RecordTable): number {
  try {
    return table.allocate();
  } catch (error) {
    if (error instanceof RangeError) return 0;
    throw error;
  }
}

/** Visits the ids in use, lowest first. `visit` may free the record that it is given. */
export function forEachRecord(table: RecordTable, visit: (id: number) => void): void {
  for (let id = 1, remaining = table.count; remaining > 0; id++) {
    if (!table.has(id)) continue;
    remaining--;
    visit(id);
  }
}
