import type { MallocError, PageAllocator, ZpoolDriver } from '#zpool';
import type { Options } from './options.js';

/** Fills a pool that has just been opened with the objects that an earlier process left. */
export interface Rebuilding {
  adopt(handle: number, size: number): boolean;
  finish(): void;
}

/** A pool that carries the trait's functions as its own methods. */
export interface Pool<Handle> {
  readonly totalPages: number;
  readonly metadataBytes: number;
  malloc(size: number): Handle | MallocError;
  free(handle: Handle): void;
  read(handle: Handle): Uint8Array;
  write(handle: Handle, data: Uint8Array): void;
  footprint(size: number): number;
  stats(): Record<string, unknown>;
  check(): void;
  destroy(): void;
  /** Takes what a new pool holds from the start, or throws. */
  reserve?(): void;
  rebuild(): Rebuilding;
}

/** A driver that is sure to have the named optional members, and those that every built-in driver has. */
export type DriverWith<P, Handle extends number, Member extends keyof ZpoolDriver<P, Handle> = never> = ZpoolDriver<
  P,
  Handle
> &
  Required<Pick<ZpoolDriver<P, Handle>, Member | 'footprint' | 'metadataBytes' | 'stats' | 'check' | 'recover'>>;

/** The driver whose functions call the methods of the pools that `open` makes, which hold no page yet. */
export function poolDriver<P extends Pool<Handle>, Handle extends number>(
  type: string,
  open: (name: string, pages: PageAllocator, options: Options) => P,
): DriverWith<P, Handle> {
  return {
    type,
    create(name, pages, options) {
      const pool = open(name, pages, options);
      pool.reserve?.();
      return pool;
    },
    recover(name, pages, options) {
      const pool = open(name, pages, options);
      const rebuilding = pool.rebuild();
      return {
        adopt: (handle, size) => rebuilding.adopt(handle, size),
        finish() {
          rebuilding.finish();
          return pool;
        },
      };
    },
    destroy: (pool) => pool.destroy(),
    malloc: (pool, size) => pool.malloc(size),
    free: (pool, handle) => pool.free(handle),
    readBegin: (pool, handle) => pool.read(handle),
    readEnd: () => undefined,
    write: (pool, handle, data) => pool.write(handle, data),
    totalPages: (pool) => pool.totalPages,
    footprint: (pool, size) => pool.footprint(size),
    metadataBytes: (pool) => pool.metadataBytes,
    stats: (pool) => pool.stats(),
    check: (pool) => pool.check(),
  };
}
