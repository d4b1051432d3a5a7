import { PageAllocator } from '#zpool';

/** A pool, with the driver's functions bound to it. */
export function openPool(driver, options = {}, pages = new PageAllocator()) {
  const pool = driver.create('test', pages, options);
  const functions = Object.entries(driver).filter(([, member]) => typeof member === 'function');
  const bound = Object.fromEntries(functions.map(([name, member]) => [name, (...rest) => member(pool, ...rest)]));
  const mallocMany = (length, size) => Array.from({ length }, () => driver.malloc(pool, size));
  return { ...bound, pages, mallocMany };
}

/** An allocator whose next page is the one after `pageCount`. The pages before it are never touched. */
export function allocatorPast(pageCount) {
  const pages = new PageAllocator();
  for (let count = 0; count < pageCount; count++) pages.allocate();
  return pages;
}
