export { PAGE_SIZE } from '#system';
export { checkDriver, type CheckSettings } from './contract/check-driver.js';
export type { AnyDriver, BrandedHandle, MallocError, PoolRecovery, ZpoolDriver } from './driver.js';
export { PageAllocator, type DriverTable } from './page-allocator.js';
