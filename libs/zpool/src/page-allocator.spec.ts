import { describe, expect, it } from '@jest/globals';
import { libc } from '#system';
import { PAGE_SIZE, PageAllocator } from './index.js';

const MIB = 2 ** 20;
const take = (pages, length) => Array.from({ length }, () => pages.allocate());

describe('PageAllocator', () => {
  it('fails at its cap, and recovers when a page is freed', () => {
    const pages = new PageAllocator(2);
    expect(take(pages, 3)).toEqual([1, 2, undefined]);
    pages.free(1);
    expect([pages.pageCount, pages.isAllocated(1), pages.allocate()]).toEqual([1, false, 1]);
  });

  it('refuses to free a page that is not out', () => {
    const pages = new PageAllocator();
    pages.free(pages.allocate());
    for (const page of [1, 0, -1, 0.5, 99]) expect(() => pages.free(page)).toThrow('not allocated');
    expect(pages.pageCount).toBe(0);
  });

  it('keeps pages apart beyond 4 GiB', () => {
    const pages = new PageAllocator();
    const pagesIn4GiB = 2 ** 32 / PAGE_SIZE;
    take(pages, pagesIn4GiB + 10);
    const touched = [1, pagesIn4GiB / 2 + 1, pagesIn4GiB - 1, pagesIn4GiB, pagesIn4GiB + 1];
    touched.forEach((page, index) => {
      pages.write(page, PAGE_SIZE - 1, Uint8Array.of(index + 1));
      pages.writeWord(page, 8, page);
    });
    expect(touched.map((page) => pages.view(page)[PAGE_SIZE - 1])).toEqual([1, 2, 3, 4, 5]);
    expect(touched.map((page) => pages.readWord(page, 8))).toEqual(touched);
  });

  it('says that pages adjoin only where a view can span them', () => {
    const pages = new PageAllocator();
    const breaks = take(pages, 20_000)
      .slice(0, -1)
      .filter((page) => {
        const [first, second] = [pages.view(page), pages.view(page + 1)];
        const adjoins = first.buffer === second.buffer && first.byteOffset + PAGE_SIZE === second.byteOffset;
        return adjoins !== pages.adjoins(page, page + 1);
      });
    expect(breaks).toEqual([]);
    expect(pages.adjoins(1, 3)).toBe(false);
  });

  const canReleasePages = libc?.bind('int getpagesize()')() === PAGE_SIZE;

  (canReleasePages ? it : it.skip)('gives freed pages back to the system, even between pages in use', () => {
    const pages = new PageAllocator();
    const taken = take(pages, (128 * MIB) / PAGE_SIZE);
    for (const page of taken) pages.writeWord(page, 0, page);
    const rssWhenFull = process.memoryUsage.rss();
    for (const page of taken) if (page % 16 !== 0) pages.free(page);
    pages.trim();
    expect(rssWhenFull - process.memoryUsage.rss()).toBeGreaterThan(90 * MIB);
    expect(pages.metadataBytes).toBeLessThan(MIB);
    expect(taken.filter((page) => page % 16 === 0 && pages.readWord(page, 0) !== page)).toEqual([]);
  });
});
