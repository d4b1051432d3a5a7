// handle   | block number | order - 6, in 6 bits |      an object takes 2 ** order bytes, from 64 to 4096
import { PAGE_SIZE, type BrandedHandle, type PageAllocator } from '#zpool';
import { notLive, sizeError } from './parts/guards.js';
import { readOptions, type Options } from './parts/options.js';
import type { DriverWith } from './parts/pool-driver.js';
import { Slabs } from './parts/slabs.js';

export type KvecHandle = BrandedHandle<'kvec'>;
/** The slabs of each order, from the smallest up. */
type KvecPool = readonly Slabs[];

const SMALLEST_ORDER = 6;
const LARGEST_ORDER = 12;
const ORDER_SPAN = 2 ** 6;

const orderOf = (size: number): number => Math.max(32 - Math.clz32(size - 1), SMALLEST_ORDER);
const blockOf = (handle: KvecHandle): number => Math.floor(handle / ORDER_SPAN);
const sum = (pool: KvecPool, figure: (slabs: Slabs) => number): number =>
  pool.reduce((total, slabs) => total + figure(slabs), 0);

function openPool(name: string, pages: PageAllocator, options: Options): KvecPool {
  readOptions('kvec', options, {});
  const length = LARGEST_ORDER - SMALLEST_ORDER + 1;
  return Array.from({ length }, (_, index) => new Slabs(name, pages, 2 ** (SMALLEST_ORDER + index)));
}

function slabsOf(pool: KvecPool, handle: KvecHandle): Slabs {
  const slabs = pool[handle % ORDER_SPAN] as Slabs | undefined;
  if (!slabs?.isLive(blockOf(handle))) throw notLive(handle);
  return slabs;
}

/** Rounds every object up to a power of two. The simplest driver, and the one to read first. */
export const kvec: DriverWith<KvecPool, KvecHandle> = {
  type: 'kvec',

  create: openPool,

  recover(name, pages, options) {
    const pool = openPool(name, pages, options);
    return {
      adopt(handle, size) {
        const index = orderOf(size) - SMALLEST_ORDER;
        return !sizeError(size, PAGE_SIZE) && handle % ORDER_SPAN === index && pool[index].adopt(blockOf(handle));
      },
      finish() {
        for (const slabs of pool) slabs.finishAdopting();
        return pool;
      },
    };
  },

  malloc(pool, size) {
    const error = sizeError(size, PAGE_SIZE);
    if (error) return error;
    const index = orderOf(size) - SMALLEST_ORDER;
    const slabs = pool[index];
    if (slabs.isFull && slabs.grow() === undefined) return 'ENOMEM';
    return (slabs.take() * ORDER_SPAN + index) as KvecHandle;
  },

  free: (pool, handle) => slabsOf(pool, handle).free(blockOf(handle)),
  readBegin: (pool, handle) => slabsOf(pool, handle).view(blockOf(handle)),
  readEnd: () => undefined,
  write: (pool, handle, data) => slabsOf(pool, handle).write(blockOf(handle), data),
  destroy: (pool) => pool.forEach((slabs) => slabs.destroy()),

  totalPages: (pool) => sum(pool, (slabs) => slabs.pageCount),
  footprint: (_pool, size) => 2 ** orderOf(size),
  metadataBytes: (pool) => sum(pool, (slabs) => slabs.metadataBytes),
  stats: (pool) => ({
    objects: sum(pool, (slabs) => slabs.blocksUsed),
    usedBytes: sum(pool, (slabs) => slabs.blocksUsed * slabs.blockBytes),
  }),
  check: (pool) => pool.forEach((slabs) => slabs.check()),
};
