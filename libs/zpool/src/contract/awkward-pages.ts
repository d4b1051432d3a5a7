import { PAGE_SIZE, type SeededRandom } from '#system';
import { PageAllocator } from '../page-allocator.js';

const MAX_GUARD_PAGES = 128;

/**
 * A page allocator that uses all the freedom that the contract gives it. Fresh pages are dirty, many are kept apart
 * by guard pages that belong to nobody, and they can run out.
 */
export class AwkwardPages extends PageAllocator {
  /** `allocate` fails while this many pages are out. */
  capPages = Infinity;
  wasUsed = false;

  private readonly guards: number[] = [];
  private readonly dirt: Uint8Array;

  constructor(private readonly random: SeededRandom) {
    super();
    this.dirt = random.fill(new Uint8Array(PAGE_SIZE));
  }

  override get pageCount(): number {
    return super.pageCount - this.guards.length;
  }

  get guardsAreIntact(): boolean {
    return this.guards.every((page) => this.isAllocated(page) && Buffer.compare(this.view(page), this.dirt) === 0);
  }

  override allocate(): number | undefined {
    this.wasUsed = true;
    if (this.pageCount >= this.capPages) return undefined;
    const guard = this.guards.length < MAX_GUARD_PAGES && this.random.chance(0.5) ? this.allocateDirty() : undefined;
    if (guard !== undefined) this.guards.push(guard);
    return this.allocateDirty();
  }

  private allocateDirty(): number | undefined {
    const page = super.allocate();
    if (page !== undefined) this.write(page, 0, this.dirt);
    return page;
  }
}
