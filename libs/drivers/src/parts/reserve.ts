import { usableMemoryBytes } from '#system';
import { PAGE_SIZE, type PageAllocator } from '#zpool';

const ZEROS = new Uint8Array(PAGE_SIZE);

/** Throws if the machine could never hold the pages that `option` asks for in advance. Trying would get us killed. */
export function assertReservable(type: string, option: string, pageCount: number): void {
  if (pageCount * PAGE_SIZE > usableMemoryBytes()) {
    throw cannotReserve(type, option, pageCount);
  }
}

export function cannotReserve(type: string, option: string, pageCount: number): Error {
  return new RangeError(`${type} option "${option}" needs ${pageCount} pages, which is more than can be had`);
}

/** The system supplies a page only when it is first written to. */
export function makeResident(pages: PageAllocator, page: number): void {
  pages.write(page, 0, ZEROS);
}
