import { usableMemoryBytes } from '#system';
import { PAGE_SIZE, type PageAllocator } from '#zpool';

const ZEROS = new Uint8Array(PAGE_SIZE);

/** Whether the machine could ever hold this many pages. Trying to take more would get us killed. */
export function isReservable(pageCount: number): boolean {
  return pageCount * PAGE_SIZE <= usableMemoryBytes();
}

export function cannotReserve(type: string, option: string, pageCount: number): Error {
  return new RangeError(`${type} option "${option}" needs ${pageCount} pages, which is more than can be had`);
}

/** The system supplies a page only when it is first written to. */
export function makeResident(pages: PageAllocator, page: number): void {
  pages.write(page, 0, ZEROS);
}
