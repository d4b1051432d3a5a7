import { PAGE_SIZE } from '#system';
import { PageAllocator } from '#zpool';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { GuardedDriver } from './guarded-driver.js';
import { Pool, type PoolRecipe } from './pool.js';

/** The pool that takes new objects, and the older ones, which live until their last object is freed. */
export class PoolSet {
  readonly allocator = new PageAllocator();
  current: Pool;
  all: Pool[] = [];

  private readonly byId: (Pool | undefined)[] = new Array<undefined>(LIMITS.pools).fill(undefined);

  constructor(
    recipe: PoolRecipe,
    maxBytes: number,
    private readonly onFault: (fault: ZswapError) => void,
  ) {
    this.setBudget(maxBytes);
    this.current = this.create(recipe);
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
    const previous = this.current;
    this.current = this.all.find((pool) => isSameRecipe(pool.recipe, recipe)) ?? this.create(recipe);
    this.destroyIfDrained(previous);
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

  private create(recipe: PoolRecipe): Pool {
    const id = this.byId.indexOf(undefined);
    if (id < 0) throw new ZswapError('limit_exceeded', `${LIMITS.pools} pools still hold pages; let some drain first`);
    const pool = new Pool(
      id,
      recipe,
      new GuardedDriver(recipe.driver, this.allocator, recipe.driverOptions, this.onFault),
    );
    this.all.push((this.byId[id] = pool));
    return pool;
  }

  private destroyIfDrained(pool: Pool): void {
    if (pool === this.current || pool.referenceCount > 0) return;
    pool.driver.destroy();
    this.byId[pool.id] = undefined;
    this.all = this.all.filter((other) => other !== pool);
  }
}

function isSameRecipe(a: PoolRecipe, b: PoolRecipe): boolean {
  return (
    a.driver === b.driver && JSON.stringify([a.driverOptions, a.codec]) === JSON.stringify([b.driverOptions, b.codec])
  );
}
