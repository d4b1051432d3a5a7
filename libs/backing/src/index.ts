export {
  isInPlace,
  type BackingMemento,
  type BackingRecord,
  type BackingStore,
  type InPlaceStore,
  type Placement,
  type PlacementIndex,
  type SlotRun,
} from './store/backing-store.js';
export { createBackingStore, type BackingOptions } from './create-store.js';
export { BestFitAllocator } from './extents/best-fit.js';
export { plainOptions as plainRedisOptions } from './redis/redis-options.js';
export { formatSwapfile } from './swapfile/medium.js';
export { withFileThread } from './threads/file-calls.js';
