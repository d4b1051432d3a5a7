import { PAGE_SIZE } from '#system';
import { PageAllocator, type DriverTable, type PoolRecovery } from '#zpool';
import type { Shared } from '../catalog.js';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { GuardedDriver, type Handle } from './guarded-driver.js';
import { adoptReference, PART_BYTES, Pool, type PoolRecipe } from './pool.js';

/** What the catalog says of a pool, under `pool/ID`. */
export interface PoolNote extends Omit<PoolRecipe, 'driver'> {
  readonly driver: string;
  readonly canRecover: boolean;
}

export interface RecoveringPool {
  adopt(reference: number, length: number): boolean;
  finish(): void;
}

/** The pool that takes new objects, and the older ones, which live until their last object is freed. */
export class PoolSet {
  readonly allocator = new PageAllocator();
  /** Set by the first `switchTo`, which comes after recovery. */
  current!: Pool;
  all: Pool[] = [];

  private readonly byId: (Pool | undefined)[] = new Array<undefined>(LIMITS.pools).fill(undefined);

  constructor(
    maxBytes: number,
    private readonly onFault: (fault: ZswapError) => void,
    private readonly shared?: Shared,
  ) {
    this.setBudget(maxBytes);
    if (shared) this.allocator.share(shared.memory);
  }

  get totalBytes(): number {
    let pageCount = 0;
    for (const pool of this.all) pageCount += pool.driver.totalPages;
    return pageCount * PAGE_SIZE;
  }

  /** What counts towards the limit. */
  get usedBytes(): number {
    let pageCount = 0;
    for (const { driver } of this.all) pageCount += driver.totalPages - driver.sparePages;
    return pageCount * PAGE_SIZE;
  }

  get storedBytes(): number {
    let sum = 0;
    for (const pool of this.all) sum += pool.storedBytes;
    return sum;
  }

  get freeableBytes(): number {
    return this.all.reduce((sum, pool) => sum + pool.driver.figure('freeablePages'), 0) * PAGE_SIZE;
  }

  get metadataBytes(): number {
    return this.all.reduce((sum, pool) => sum + pool.metadataBytes, this.allocator.metadataBytes);
  }

  get(id: number): Pool {
    return this.byId[id] as Pool;
  }

  /** What stored bytes are charged as. A pool that is still being recovered cannot say, and counts their length. */
  footprint(id: number, length: number): number {
    return this.byId[id]?.bookedFootprint(length) ?? length;
  }

  setBudget(maxBytes: number): void {
    this.allocator.budgetPages = Math.ceil(maxBytes / PAGE_SIZE);
  }

  /** For objects that must be taken whatever the limit, even by a driver that sizes itself by it. */
  beyondBudget<T>(task: () => T): T {
    const { budgetPages } = this.allocator;
    this.allocator.budgetPages = Infinity;
    try {
      return task();
    } finally {
      this.allocator.budgetPages = budgetPages;
    }
  }

  /** Makes a pool of this recipe current, reviving one that is draining. On failure the current one stays. */
  switchTo(recipe: PoolRecipe): void {
    this.current = this.all.find((pool) => isSameRecipe(pool.recipe, recipe)) ?? this.create(recipe);
    for (const pool of this.all) this.destroyIfDrained(pool);
  }

  free(id: number, reference: number, length: number): void {
    const pool = this.get(id);
    pool.free(reference, length);
    this.destroyIfDrained(pool);
  }

  /** Frees about `maxPages` by moving objects. Returns how many it freed, which is 0 when no more can be. */
  compact(maxPages: number): number {
    for (const { driver } of this.all) {
      const before = driver.totalPages;
      if (driver.compact(maxPages) > 0 && driver.totalPages < before) return before - driver.totalPages;
    }
    return 0;
  }

  /** Gives all empty pages back to the system. */
  trim(): void {
    this.allocator.trim();
    for (const pool of this.all) pool.parts.trim();
  }

  destroy(): void {
    for (const pool of this.all.splice(0)) pool.driver.destroy();
    this.allocator.trim();
  }

  /** Deletes what a pool that is gone has in shared memory. */
  dropTables(id: number): void {
    for (const name of [`pool${id}`, `chains${id}`]) this.allocator.dropTables(name);
  }

  /** Begins to recover a pool. Call `adopt` for each live reference, and `finish` when all pools have theirs. */
  recover(id: number, recipe: PoolRecipe): RecoveringPool {
    const { driver, driverOptions } = recipe;
    const recovery = driver.recover?.(`pool${id}`, this.allocator, driverOptions) as PoolRecovery<unknown, Handle>;
    const parts = this.partsOf(id);
    const sums = { referenceCount: 0, storedBytes: 0 };
    return {
      adopt(reference, length) {
        if (!adoptReference(recovery, parts, reference, length)) return false;
        sums.referenceCount++;
        sums.storedBytes += length;
        return true;
      },
      finish: () => {
        const pool = this.add(id, recipe, () => recovery.finish(), parts);
        Object.assign(pool, sums);
      },
    };
  }

  private create(recipe: PoolRecipe): Pool {
    const id = this.byId.indexOf(undefined);
    if (id < 0) throw new ZswapError('limit_exceeded', `${LIMITS.pools} pools still hold pages; let some drain first`);
    const { driver, driverOptions } = recipe;
    // A process that was killed may have left tables under this id.
    this.dropTables(id);
    const note: PoolNote = { ...recipe, driver: driver.type, canRecover: driver.recover !== undefined };
    this.shared?.catalog.set(`pool/${id}`, note);
    const name = driver.recover ? `pool${id}` : 'zswap';
    return this.add(id, recipe, () => driver.create(name, this.allocator, driverOptions), this.partsOf(id));
  }

  private add(id: number, recipe: PoolRecipe, makePool: () => unknown, parts: DriverTable): Pool {
    const pool = new Pool(id, recipe, new GuardedDriver(recipe.driver, makePool, this.onFault), parts);
    this.all.push((this.byId[id] = pool));
    return pool;
  }

  private partsOf(id: number): DriverTable {
    return this.allocator.table(`chains${id}`, 'parts', PART_BYTES);
  }

  private destroyIfDrained(pool: Pool): void {
    if (pool === this.current || pool.referenceCount > 0) return;
    pool.driver.destroy();
    this.dropTables(pool.id);
    this.byId[pool.id] = undefined;
    this.all = this.all.filter((other) => other !== pool);
  }
}

function isSameRecipe(a: PoolRecipe, b: PoolRecipe): boolean {
  return (
    a.driver === b.driver && JSON.stringify([a.driverOptions, a.codec]) === JSON.stringify([b.driverOptions, b.codec])
  );
}
