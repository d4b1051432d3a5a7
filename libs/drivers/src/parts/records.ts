import { RecordTable } from '#system';
import type { DriverTable, PageAllocator } from '#zpool';

/** A table that outlasts the process if the pages do. A caller's own allocator may offer pages and nothing more. */
export function openTable(pages: PageAllocator, poolName: string, name: string, recordBytes: number): DriverTable {
  return 'table' in pages ? pages.table(poolName, name, recordBytes) : new RecordTable(recordBytes);
}

/** Visits the ids in use, lowest first. `visit` may free the record that it is given. */
export function forEachRecord(table: DriverTable, visit: (id: number) => void): void {
  for (let id = 1, remaining = table.count; remaining > 0; id++) {
    if (!table.has(id)) continue;
    remaining--;
    visit(id);
  }
}

/** Adopts the pages that the first `pageCount` words of an adopted record name: all of them, or none. */
export function adoptPages(pages: PageAllocator, table: DriverTable, id: number, pageCount: number): boolean {
  for (let index = 0; index < pageCount; index++) {
    if (pages.adopt(table.get(id, index))) continue;
    disownPages(pages, table, id, index);
    return false;
  }
  return true;
}

export function disownPages(pages: PageAllocator, table: DriverTable, id: number, pageCount: number): void {
  for (let index = 0; index < pageCount; index++) pages.disown(table.get(id, index));
}
