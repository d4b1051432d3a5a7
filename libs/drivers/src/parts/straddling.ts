// | ... page ... [ head |        | tail ] ... next page ... |
//
// An object of up to a page that runs over the edge of one page into another, which may lie anywhere.
import { PAGE_SIZE, type PageAllocator } from '#zpool';

export class StraddlingObjects {
  // Asking a view for its buffer is a call into V8's runtime, and costs more than making a view does.
  private readonly buffer = new ArrayBuffer(PAGE_SIZE);
  private readonly assembled = new Uint8Array(this.buffer);

  constructor(private readonly pages: PageAllocator) {}

  /** The object's bytes, in place or as a copy that is valid until the next read. */
  read(page: number, nextPage: number, offset: number, length: number): Uint8Array {
    if (this.pages.adjoins(page, nextPage)) return this.pages.view(page, offset, length);
    const headBytes = PAGE_SIZE - offset;
    this.assembled.set(this.pages.view(page, offset, headBytes));
    this.assembled.set(this.pages.view(nextPage, 0, length - headBytes), headBytes);
    return new Uint8Array(this.buffer, 0, length);
  }

  write(page: number, nextPage: number, offset: number, data: Uint8Array): void {
    if (this.pages.adjoins(page, nextPage)) return this.pages.write(page, offset, data);
    const headBytes = PAGE_SIZE - offset;
    this.pages.write(page, offset, data.subarray(0, headBytes));
    this.pages.write(nextPage, 0, data.subarray(headBytes));
  }
}
