import type { BackingStore, StoreContext } from './store/backing-store.js';
import { ImageStore, type ImageOptions } from './image/image-store.js';
import type { RedisOptions } from './redis/redis-options.js';
import { RedisStore } from './redis/redis-store.js';
import { SwapfileStore, type SwapfileOptions } from './swapfile/swapfile-store.js';

export type BackingOptions = SwapfileOptions | ImageOptions | RedisOptions;

/** Makes a store that touches nothing until it is opened. */
export function createBackingStore(options: BackingOptions, context: StoreContext): BackingStore {
  switch (options.type) {
    case 'swapfile':
      return new SwapfileStore(options, context);
    case 'image':
      return new ImageStore(options, context);
    case 'redis':
      return new RedisStore(options, context);
    default:
      throw new RangeError(`There is no backing store of type "${(options as { type: unknown }).type}"`);
  }
}
