import { PageAllocator } from '#zpool';

/** A pool, with the driver's functions bound to it. */
export function openPool(driver, options = {}, pages = new PageAllocator()) {
  const pool = driver.create('test', pages, options);
  const functions = Object.entries(driver).filter(([, member]) => typeof member === 'function');
  const bound = Object.fromEntries(functions.map(([name, member]) => [name, (...rest) => member(pool, ...rest)]));
  const mallocMany = (length, size) => Array.from({ length }, () => driver.malloc(pool, size));
  return { ...bound, pages, mallocMany };
}

/** An allocator whose page numbers start after `offset`, as if that many were out already. */
export function allocatorPast(offset) {
  const pages = new PageAllocator();
  const shifted = ['free', 'isAllocated', 'view', 'write', 'readWord', 'writeWord'].map((name) => [
    name,
    (page, ...rest) => pages[name](page - offset, ...rest),
  ]);
  return {
    ...Object.fromEntries(shifted),
    budgetPages: Infinity,
    allocate: () => pages.allocate() + offset,
    adjoins: (page, next) => pages.adjoins(page - offset, next - offset),
    trim: () => pages.trim(),
  };
}
