export { PAGE_SIZE } from '#system';
export type { AnyDriver, BrandedHandle, MallocError, ZpoolDriver } from './driver.js';
export { PageAllocator } from './page-allocator.js';
export { DriverRegistry } from './registry.js';
