export { PAGE_SIZE } from '#system';
export { checkDriver, type CheckSettings } from './contract/check-driver.js';
export type { AnyDriver, BrandedHandle, MallocError, ZpoolDriver } from './driver.js';
export { PageAllocator } from './page-allocator.js';
