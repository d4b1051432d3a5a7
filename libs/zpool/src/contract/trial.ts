import { inspect, types } from 'node:util';
import { PAGE_SIZE, SeededRandom } from '#system';
import type { AnyDriver, MallocError } from '../driver.js';
import type { PageAllocator } from '../page-allocator.js';

type Handle = number | object;
type Figure = 'totalPages' | 'sparePages' | 'metadataBytes' | 'freeablePages';

export interface LiveObject {
  readonly handle: Handle;
  readonly size: number;
  /** Where in the pattern its bytes start. */
  patternOffset: number;
}

const MALLOC_ERRORS: readonly unknown[] = ['EINVAL', 'ENOSPC', 'ENOMEM'];
const POOL_NAME = 'trial';
const HANDLE_LIMIT = 2 ** 46;
const PATTERN_OFFSETS = 16_384;

const show = (value: unknown): string => inspect(value, { depth: 0, breakLength: Infinity, maxArrayLength: 4 });

function isHandle(value: unknown): value is Handle {
  if (typeof value === 'number') return Number.isInteger(value) && value >= 0 && value < HANDLE_LIMIT;
  return typeof value === 'object' && value !== null && !types.isNativeError(value);
}

/** One pool of a driver that is not trusted yet, beside a record of what it should hold. Every answer is checked. */
export class Trial {
  readonly random: SeededRandom;
  readonly objects: LiveObject[] = [];
  liveBytes = 0;

  private readonly pool: unknown;
  private readonly handles = new Set<Handle>();
  private readonly pattern: Uint8Array;
  private readonly outgoing = new Uint8Array(1 + PAGE_SIZE);
  /** The object that is being written or freed, and that a kill may therefore take. */
  private unsettled: LiveObject | undefined;

  /** @param survivors the pool is recovered with these objects of an earlier trial, which had the same seed */
  constructor(
    private readonly driver: AnyDriver,
    pages: PageAllocator,
    options: Readonly<Record<string, unknown>>,
    private readonly seed: number,
    survivors?: readonly LiveObject[],
  ) {
    this.random = new SeededRandom(seed);
    this.pattern = this.random.fill(new Uint8Array(PATTERN_OFFSETS + PAGE_SIZE));
    this.pool = survivors
      ? this.recover(pages, options, survivors)
      : this.call('create', () => driver.create(POOL_NAME, pages, options));
  }

  demand(holds: boolean, rule: string, detail: () => string): asserts holds {
    if (!holds) throw this.breach(rule, detail());
  }

  /** The largest size, up to a page, that the driver does not answer with ENOSPC. */
  findLargestSize(): number {
    let fits = 0;
    for (let size = PAGE_SIZE, tooLarge = size + 1; size > fits; size = (fits + tooLarge) >>> 1) {
      const error = this.store(size);
      if (error === 'ENOSPC') tooLarge = size;
      else fits = size;
      if (!error) this.free(this.objects.length - 1);
    }
    this.demand(fits > 0, 'an empty pool takes an object', () => 'every size gave ENOSPC');
    return fits;
  }

  malloc(size: number): Handle | MallocError {
    const result = this.call('malloc', () => this.driver.malloc(this.pool, size));
    this.demand(
      isHandle(result) || MALLOC_ERRORS.includes(result),
      'malloc returns an object, a whole number from 0 to below 2^46, EINVAL, ENOSPC or ENOMEM',
      () => `malloc(${size}) returned ${show(result)}`,
    );
    return result;
  }

  /** Allocates and fills an object, or returns why not. */
  store(size: number): MallocError | undefined {
    const handle = this.malloc(size);
    this.demand(handle !== 'EINVAL', 'EINVAL is for size 0 alone', () => `malloc(${size}) returned it`);
    if (typeof handle === 'string') return handle;
    this.demand(!this.handles.has(handle), 'live handles differ', () => `${show(handle)} was handed out twice`);
    this.handles.add(handle);
    this.liveBytes += size;
    this.rewrite(this.objects.push({ handle, size, patternOffset: 0 }) - 1);
    return undefined;
  }

  /** Like `store`, for a size that the driver takes. Returns false if the pool is full. */
  storeIfRoom(size: number): boolean {
    const error = this.store(size);
    this.demand(error !== 'ENOSPC', 'ENOSPC is for sizes above the largest', () => `malloc(${size}) returned it`);
    return error === undefined;
  }

  rewrite(index: number): void {
    const object = this.objects[index];
    object.patternOffset = this.random.below(PATTERN_OFFSETS);
    // Callers pass a view into a buffer that they go on to reuse.
    const data = this.outgoing.subarray(1, 1 + object.size);
    data.set(this.expectedBytes(object));
    this.unsettled = object;
    this.call('write', () => this.driver.write(this.pool, object.handle, data));
    this.unsettled = undefined;
    data.fill(0);
  }

  verify(index: number, rule = 'an object reads back as written'): void {
    const object = this.objects[index];
    const memory = this.call('readBegin', () => this.driver.readBegin(this.pool, object.handle));
    this.demand(
      types.isUint8Array(memory) && memory.length >= object.size,
      "readBegin returns a Uint8Array of at least the object's size",
      () => `for ${object.size} bytes it returned ${show(memory)}`,
    );
    const isIntact = Buffer.compare(memory.subarray(0, object.size), this.expectedBytes(object)) === 0;
    this.demand(isIntact, rule, () => `one of ${object.size} bytes has changed`);
    this.call('readEnd', () => this.driver.readEnd(this.pool, object.handle, memory));
  }

  verifyAll(rule?: string): void {
    for (let index = 0; index < this.objects.length; index++) this.verify(index, rule);
  }

  /** Verifies and frees an object. The last one takes its index. */
  free(index: number, rule?: string): void {
    this.verify(index, rule);
    const { handle, size } = this.objects[index];
    this.unsettled = this.objects[index];
    this.call('free', () => this.driver.free(this.pool, handle));
    this.objects[index] = this.objects[this.objects.length - 1];
    this.objects.pop();
    this.handles.delete(handle);
    this.liveBytes -= size;
  }

  freeAll(rule?: string): void {
    while (this.objects.length > 0) this.free(this.random.below(this.objects.length), rule);
  }

  /** The objects that must outlast a kill at this instant. */
  settledObjects(): LiveObject[] {
    return this.objects.filter((object) => object !== this.unsettled);
  }

  refusesToFree(handle: Handle): boolean {
    try {
      this.driver.free(this.pool, handle);
      return false;
    } catch {
      return true;
    }
  }

  /** One of the driver's figures; 0 if it does not offer it. */
  figure(name: Figure): number {
    return this.driver[name] ? this.count(name, () => this.driver[name]?.(this.pool)) : 0;
  }

  footprint(size: number): number {
    return this.driver.footprint ? this.count('footprint', () => this.driver.footprint?.(this.pool, size)) : size;
  }

  compact(maxPages: number): number {
    return this.driver.compact ? this.count('compact', () => this.driver.compact?.(this.pool, maxPages)) : 0;
  }

  /** Calls every member that only reports. */
  inspect(): void {
    const totalPages = this.figure('totalPages');
    this.demand(
      totalPages >= Math.floor(this.liveBytes / PAGE_SIZE),
      'totalPages covers the objects held',
      () => `it is ${totalPages} with ${this.liveBytes} bytes stored`,
    );
    for (const name of ['sparePages', 'freeablePages'] as const) {
      const pageCount = this.figure(name);
      this.demand(pageCount <= totalPages, `${name} is part of totalPages`, () => `${pageCount} of ${totalPages}`);
    }
    this.figure('metadataBytes');
    this.call('stats', () => JSON.stringify(this.driver.stats?.(this.pool)));
    this.call('check', () => this.driver.check?.(this.pool));
  }

  destroy(): void {
    this.call('destroy', () => this.driver.destroy(this.pool));
  }

  private recover(
    pages: PageAllocator,
    options: Readonly<Record<string, unknown>>,
    survivors: readonly LiveObject[],
  ): unknown {
    const recovery = this.call('recover', () => this.driver.recover?.(POOL_NAME, pages, options));
    this.demand(
      typeof recovery?.adopt === 'function' && typeof recovery.finish === 'function',
      'recover returns adopt and finish',
      () => `it returned ${show(recovery)}`,
    );
    const offer = (handle: Handle, size: number, expected: boolean, rule: string): void => {
      const answer = this.call('adopt', () => recovery.adopt(handle, size));
      this.demand(answer === expected, rule, () => `adopt(${show(handle)}, ${size}) returned ${show(answer)}`);
    };
    offer(HANDLE_LIMIT - 1, 1, false, 'adopt refuses a handle that was never given out');
    for (const object of survivors) {
      this.demand(
        typeof object.handle === 'number',
        'a driver that recovers has numbers for handles',
        () => `one is ${show(object.handle)}`,
      );
      offer(object.handle, object.size, true, 'adopt takes every live object');
      this.objects.push({ ...object });
      this.handles.add(object.handle);
      this.liveBytes += object.size;
    }
    for (const { handle, size } of survivors.slice(0, 2)) offer(handle, size, false, 'adopt takes an object only once');
    pages.dropLeftovers();
    return this.call('finish', () => recovery.finish());
  }

  private expectedBytes({ patternOffset, size }: LiveObject): Uint8Array {
    return this.pattern.subarray(patternOffset, patternOffset + size);
  }

  private count(member: string, action: () => unknown): number {
    const value = this.call(member, action);
    const isCount = Number.isSafeInteger(value) && (value as number) >= 0;
    this.demand(isCount, `${member} returns a whole number from 0 up`, () => `it returned ${show(value)}`);
    return value as number;
  }

  private call<Result>(member: string, action: () => Result): Result {
    let result: Result;
    try {
      result = action();
    } catch (cause) {
      throw this.breach(`${member} does not throw`, types.isNativeError(cause) ? cause.message : show(cause), cause);
    }
    if (!types.isPromise(result)) return result;
    // Its rejection would otherwise end the process.
    result.catch(() => undefined);
    throw this.breach(`${member} is synchronous`, 'it returned a promise');
  }

  private breach(rule: string, detail: string, cause?: unknown): Error {
    const message = `Driver "${this.driver.type}" breaks the rule "${rule}": ${detail} (seed ${this.seed})`;
    return new Error(message, cause === undefined ? undefined : { cause });
  }
}
