import type { PageAllocator } from './page-allocator.js';

/** Size 0; larger than the driver takes; no page to be had. */
export type MallocError = 'EINVAL' | 'ENOSPC' | 'ENOMEM';

declare const brand: unique symbol;

/** A number that only the driver called `Type` can make, so that it does not fit another driver. */
export type BrandedHandle<Type extends string> = number & { readonly [brand]: Type };

/** An allocator for compressed pages. `Pool` is the state of one pool; a `Handle` names one object in it. */
export interface ZpoolDriver<Pool, Handle extends number | object> {
  readonly type: string;
  /** Throws, naming the option, if `options` holds one that is unknown or wrong. */
  create(name: string, pages: PageAllocator, options: Readonly<Record<string, unknown>>): Pool;
  /** Returns every page, whether or not objects are left. */
  destroy(pool: Pool): void;
  malloc(pool: Pool, size: number): Handle | MallocError;
  /** Throws if the handle is not live. */
  free(pool: Pool, handle: Handle): void;
  /** At least the object's `size` bytes, valid until `readEnd`. No other call on the pool comes in between. */
  readBegin(pool: Pool, handle: Handle): Uint8Array;
  readEnd(pool: Pool, handle: Handle, memory: Uint8Array): void;
  /** Copies `data`, which is no longer than the object, to the object's start. */
  write(pool: Pool, handle: Handle, data: Uint8Array): void;
  /** The 4 KiB pages that the pool holds, in constant time. */
  totalPages(pool: Pool): number;

  /** The part of `totalPages` that was taken in advance and holds nothing yet. It does not count towards a limit. */
  sparePages?(pool: Pool): number;
  /** The pool memory that an object of `size` bytes takes, rounding and headers included. Default: `size`. */
  footprint?(pool: Pool, size: number): number;
  /** The memory that the driver holds outside its pages, such as a handle table. */
  metadataBytes?(pool: Pool): number;
  /** How many pages compaction could free. */
  freeablePages?(pool: Pool): number;
  /** Moves objects, keeping handles valid, until about `maxPages` are freed. Returns how many were; 0 when done. */
  compact?(pool: Pool, maxPages: number): number;
  /** Figures for people, as plain JSON data. */
  stats?(pool: Pool): Record<string, unknown>;
  /** Walks the whole pool and throws if an invariant is broken. */
  check?(pool: Pool): void;
  /**
   * Begins to rebuild a pool whose process was killed, from what it left in `pages` and in its tables. It gets the name
   * and the options that `create` got. Without this function, a crash loses the pool's objects.
   */
  recover?(name: string, pages: PageAllocator, options: Readonly<Record<string, unknown>>): PoolRecovery<Pool, Handle>;
}

/** The caller knows which objects are live. The process may be killed again at any point of the recovery. */
export interface PoolRecovery<Pool, Handle extends number | object> {
  /**
   * Keeps one object, adopting the pages and records that it needs, and allocating none. Returns false if there cannot
   * be such an object: what was left may be damaged.
   */
  adopt(handle: Handle, size: number): boolean;
  /** Gives the pool, in which all other room is free. Every pool has adopted its objects by now, so it may allocate. */
  finish(): Pool;
}

/** A driver whose pool and handle types are not known, as in a registry. */
export type AnyDriver = ZpoolDriver<unknown, number | object>;
