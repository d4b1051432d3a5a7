// A kill is a copy of the shared memory, made just before a write, with a list of the objects that were live then.
// The pool itself works on, and a second pool is recovered from the copy.
import { PretendMemory, SeededRandom } from '#system';
import type { AnyDriver } from '../driver.js';
import { MortalPages } from './mortal-pages.js';
import { Trial, type LiveObject } from './trial.js';

type Options = Readonly<Record<string, unknown>>;
type Activity = 'store' | 'free' | 'compact';

interface Kill {
  readonly memory: PretendMemory;
  readonly objects: readonly LiveObject[];
}

const ROUNDS = 3;
const STORES_PER_ROUND = 64;
const STORES_AFTER_RECOVERY = 8;
const OPERATIONS_PER_KILL = 400;
const LEAST_KILLS = 8;
/** Moving a live object is where the order of writes matters most. */
const KILL_SHARES: Record<Activity, number> = { store: 1, free: 1, compact: 2 };
/** Copies wait until the driver's call has returned, and each takes 32 MiB of addresses for every table. */
const MAX_WAITING_KILLS = 8;

/** Rounds of stores, frees and compaction. The same seed makes the same writes, wherever the kills fall. */
class RecoveryRun {
  readonly writeCounts: Record<Activity, number> = { store: 0, free: 0, compact: 0 };

  private readonly random: SeededRandom;
  private readonly waiting: Kill[] = [];
  private pages: MortalPages;
  private trial: Trial;
  private readonly largestSize: number;
  private activity: Activity | undefined;
  private lastRecoveryWrites = 1;

  /** @param killChance how likely a kill is before each write */
  constructor(
    private readonly driver: AnyDriver,
    private readonly options: Options,
    private readonly seed: number,
    private readonly killChance: (activity: Activity) => number,
  ) {
    this.random = new SeededRandom(~seed);
    this.pages = new MortalPages(new PretendMemory(), () => this.beforeWrite());
    this.trial = new Trial(driver, this.pages, options, seed);
    this.largestSize = this.trial.findLargestSize();
  }

  run(): void {
    const random = new SeededRandom(this.seed);
    for (let round = 0; round < ROUNDS; round++) {
      // Many objects of one size, of which most are then freed, give compaction something to move.
      const commonSize = Math.ceil(this.largestSize * (random.between(25, 75) / 100));
      for (let count = 0; count < STORES_PER_ROUND; count++) {
        const size = random.chance(0.8) ? commonSize : this.randomSize(random);
        this.step('store', () => this.trial.storeIfRoom(size));
      }
      for (let count = Math.floor(this.trial.objects.length * 0.7); count > 0; count--) {
        this.step('free', () => this.trial.free(random.below(this.trial.objects.length)));
      }
      for (let freed = 1; freed > 0;) freed = this.step('compact', () => this.trial.compact(1));
      this.goOnFromRecovery();
    }
    this.pages.shared.recycle();
  }

  private step<Result>(activity: Activity, action: () => Result): Result {
    this.activity = activity;
    const result = action();
    this.activity = undefined;
    for (const kill of this.waiting.splice(0)) this.examine(kill, this.random.chance(0.5));
    return result;
  }

  private beforeWrite(): void {
    if (!this.activity) return;
    this.writeCounts[this.activity]++;
    if (this.waiting.length === MAX_WAITING_KILLS || !this.random.chance(this.killChance(this.activity))) return;
    this.waiting.push({ memory: this.pages.shared.copy(), objects: this.trial.settledObjects() });
  }

  /** So that later kills meet a pool that has been recovered before. */
  private goOnFromRecovery(): void {
    const { shared } = this.pages;
    this.pages = new MortalPages(shared.copy(), () => this.beforeWrite());
    shared.recycle();
    this.trial = new Trial(this.driver, this.pages, this.options, this.seed, this.trial.settledObjects());
    this.trial.verifyAll('a kill changes no live object');
  }

  private examine({ memory, objects }: Kill, killsAgain: boolean): void {
    const { random } = this;
    const killAt = killsAgain ? random.below(this.lastRecoveryWrites) : -1;
    const copies: PretendMemory[] = [];
    let writeCount = 0;
    let isRecovering = true;
    const pages = new MortalPages(memory, () => {
      if (isRecovering && writeCount++ === killAt) copies.push(memory.copy());
    });
    pages.isCramped = random.chance(0.2);
    const trial = new Trial(this.driver, pages, this.options, this.seed, this.someOf(objects));
    const adopted = trial.settledObjects();
    isRecovering = false;
    pages.makeRoom();
    this.lastRecoveryWrites = writeCount;

    this.exercise(trial, pages);
    memory.recycle();
    for (const copy of copies) this.examine({ memory: copy, objects: adopted }, false);
  }

  /** In any order. Now and then some are left out, as are those of a device that is lost. */
  private someOf(objects: readonly LiveObject[]): LiveObject[] {
    const keepChance = this.random.chance(0.2) ? 0.3 : 1;
    return objects
      .filter(() => this.random.chance(keepChance))
      .map((object) => ({ object, rank: this.random.uint32() }))
      .sort((a, b) => a.rank - b.rank)
      .map(({ object }) => object);
  }

  private exercise(trial: Trial, pages: MortalPages): void {
    trial.verifyAll('a kill changes no live object');
    trial.inspect();
    const totalPages = trial.figure('totalPages');
    trial.demand(
      totalPages === pages.pageCount,
      'recovery leaks no page',
      () => `totalPages is ${totalPages} with ${pages.pageCount} pages out`,
    );

    for (let count = 0; count < STORES_AFTER_RECOVERY; count++) trial.storeIfRoom(this.randomSize(this.random));
    trial.compact(totalPages);
    trial.freeAll('a recovered pool goes on working');
    trial.inspect();
    const keptPages = pages.pageCount - trial.figure('sparePages');
    trial.demand(keptPages === 0, 'recovery leaks no page', () => `${keptPages} are left without any object`);
    trial.destroy();
    trial.demand(pages.pageCount === 0, 'recovery leaks no page', () => `${pages.pageCount} are out after destroy`);
  }

  private randomSize(random: SeededRandom): number {
    const { largestSize } = this;
    return random.pick([largestSize, random.between(1, largestSize), random.between(1, Math.min(128, largestSize))]);
  }
}

/** Checks a driver that has `recover`. A first run counts the writes, so that each activity gets its share of kills. */
export function checkRecovery(driver: AnyDriver, options: Options, seed: number, operations: number): void {
  const rehearsal = new RecoveryRun(driver, options, seed, () => 0);
  rehearsal.run();
  const killCount = Math.max(operations / OPERATIONS_PER_KILL, LEAST_KILLS);
  const killChance = (activity: Activity): number =>
    (killCount * KILL_SHARES[activity]) / rehearsal.writeCounts[activity];
  new RecoveryRun(driver, options, seed, killChance).run();
}
