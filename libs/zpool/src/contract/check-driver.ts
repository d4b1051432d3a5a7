import { PAGE_SIZE, SeededRandom } from '#system';
import type { AnyDriver } from '../driver.js';
import { assertDriver } from '../registry.js';
import { AwkwardPages } from './awkward-pages.js';
import { checkRecovery } from './check-recovery.js';
import { Trial } from './trial.js';

export interface CheckSettings {
  /** What the driver's `create` is given. Default: none. */
  options?: Readonly<Record<string, unknown>>;
  /** The same seed repeats the same work. Default: 1. */
  seed?: number;
  /** How many random steps to take. The number of kills follows it. Default: 20,000. */
  operations?: number;
}

const OVERSIZE_BYTES = 2 ** 30;
/** The pool grows for this many steps, then shrinks for as many. */
const TIDE_STEPS = 2500;
const AUDIT_STEPS = 500;

class ContractRun {
  private readonly pages: AwkwardPages;
  private readonly trial: Trial;
  private readonly largestSize: number;
  /** Some sizes come up again and again, so that whole size classes fill. */
  private readonly commonSizes: number[];

  constructor(driver: AnyDriver, options: Readonly<Record<string, unknown>>, seed: number) {
    this.pages = new AwkwardPages(new SeededRandom(~seed));
    this.trial = new Trial(driver, this.pages, options, seed);
    this.largestSize = this.trial.findLargestSize();
    this.commonSizes = [1, this.largestSize, ...[1, 2, 3].map(() => this.trial.random.between(1, this.largestSize))];
  }

  checkSizeErrors(): void {
    for (const [size, error] of [
      [0, 'EINVAL'],
      [OVERSIZE_BYTES, 'ENOSPC'],
    ] as const) {
      const result = this.trial.malloc(size);
      this.trial.demand(result === error, `malloc(${size}) returns ${error}`, () =>
        typeof result === 'string' ? `it returned ${result}` : 'it returned a handle',
      );
    }
  }

  checkRandomWork(operations: number): void {
    for (let step = 0; step < operations; step++) {
      this.takeStep(Math.floor(step / TIDE_STEPS) % 2 === 0 ? 0.65 : 0.3);
      if (step % AUDIT_STEPS !== 0) continue;
      this.audit();
      if (this.trial.random.chance(0.3)) this.checkCompaction();
    }
    this.audit();
    this.checkCompaction();
    this.checkEmptying();
  }

  checkDoubleFree(): void {
    // With neighbours the object's page outlives it; alone, it goes too.
    for (const objectCount of [3, 1]) {
      const size = Math.min(100, this.largestSize);
      this.storeInEmptyPool(size);
      for (let count = 1; count < objectCount; count++) this.trial.storeIfRoom(size);
      const index = this.trial.objects.length >>> 1;
      const { handle } = this.trial.objects[index];
      this.trial.free(index);
      this.trial.demand(this.trial.refusesToFree(handle), 'a double free throws', () => 'it was accepted');
      this.audit();
      this.checkEmptying();
    }
  }

  checkExhaustion(): void {
    if (!this.pages.wasUsed) return;
    for (const headroomPages of [0, 1, 3, 7, 20]) {
      this.pages.capPages = this.pages.pageCount + headroomPages;
      for (let refusals = 0; refusals < 10;) if (!this.storeUnderCap()) refusals++;
      this.trial.verifyAll('ENOMEM changes nothing');
      this.audit();
      this.checkCompaction();
    }
    this.checkEmptying();
    this.pages.capPages = Infinity;
    this.storeInEmptyPool(this.largestSize);
  }

  checkDestruction(): void {
    for (let count = 0; count < 50; count++) this.trial.storeIfRoom(this.randomSize());
    this.trial.destroy();
    const { pageCount } = this.pages;
    this.trial.demand(pageCount === 0, 'destroy returns every page', () => `${pageCount} are still out`);
    this.checkGuards();
  }

  private takeStep(storeChance: number): void {
    const { random, objects } = this.trial;
    if (objects.length === 0) return this.storeInEmptyPool(this.randomSize());
    if (random.chance(0.1)) return this.trial.rewrite(random.below(objects.length));
    if (random.chance(0.1)) return this.trial.verify(random.below(objects.length));
    if (random.chance(storeChance)) this.trial.storeIfRoom(this.randomSize());
    else this.trial.free(random.below(objects.length));
  }

  private randomSize(): number {
    const { random } = this.trial;
    if (random.chance(0.3)) return random.pick(this.commonSizes);
    return random.between(1, random.chance(0.2) ? Math.min(128, this.largestSize) : this.largestSize);
  }

  private storeInEmptyPool(size: number): void {
    this.trial.demand(this.trial.storeIfRoom(size), 'an empty pool takes an object', () => `${size} gave ENOMEM`);
  }

  private storeUnderCap(): boolean {
    const pagesBefore = this.pages.pageCount;
    const isStored = this.trial.storeIfRoom(this.randomSize());
    const { pageCount } = this.pages;
    this.trial.demand(
      isStored || pageCount === pagesBefore,
      'ENOMEM changes nothing',
      () => `the pool went from ${pagesBefore} pages to ${pageCount}`,
    );
    // This also ends the loop for a driver that never says ENOMEM.
    this.trial.demand(
      this.trial.liveBytes <= pageCount * PAGE_SIZE,
      'malloc returns ENOMEM when no page can be had',
      () => `${pageCount} pages were said to take ${this.trial.liveBytes} bytes`,
    );
    return isStored;
  }

  private checkCompaction(): void {
    for (let freed = -1; freed !== 0;) {
      const pagesBefore = this.trial.figure('totalPages');
      freed = this.trial.compact(4);
      const fall = pagesBefore - this.trial.figure('totalPages');
      this.trial.demand(freed === fall, 'compact returns the pages freed', () => `it said ${freed} and freed ${fall}`);
    }
    this.trial.verifyAll('compaction keeps the data');
    this.audit();
  }

  private checkEmptying(): void {
    this.trial.freeAll();
    this.audit();
    const keptPages = this.trial.figure('totalPages') - this.trial.figure('sparePages');
    this.trial.demand(keptPages === 0, 'an empty pool holds only spare pages', () => `${keptPages} others are left`);
  }

  private audit(): void {
    this.trial.verifyAll();
    this.trial.inspect();
    const totalPages = this.trial.figure('totalPages');
    this.trial.demand(
      !this.pages.wasUsed || totalPages === this.pages.pageCount,
      'totalPages agrees with the page allocator',
      () => `it is ${totalPages} with ${this.pages.pageCount} pages out`,
    );
    const size = this.randomSize();
    const footprint = this.trial.footprint(size);
    this.trial.demand(footprint >= size, 'footprint is at least the size', () => `it is ${footprint} for ${size}`);
    this.checkGuards();
  }

  private checkGuards(): void {
    this.trial.demand(this.pages.guardsAreIntact, 'a driver stays in its own pages', () => 'another page has changed');
  }
}

/** Runs the whole driver contract. Throws an error that names the broken rule and the seed. */
export function checkDriver(
  driver: unknown,
  { options = {}, seed = 1, operations = 20_000 }: CheckSettings = {},
): void {
  assertDriver(driver);
  for (const [name, value] of Object.entries({ seed, operations })) {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError(`"${name}" must be a whole number from 0 up`);
  }
  const run = new ContractRun(driver, options, seed);
  run.checkSizeErrors();
  run.checkRandomWork(operations);
  run.checkDoubleFree();
  run.checkExhaustion();
  run.checkDestruction();
  if (driver.recover) checkRecovery(driver, options, seed, operations);
}
