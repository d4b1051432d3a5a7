import { PAGE_SIZE, SeededRandom, type PretendMemory } from '#system';
import { PageAllocator, type DriverTable } from '../page-allocator.js';

const DIRT = new SeededRandom(0).fill(new Uint8Array(PAGE_SIZE));

/**
 * A page allocator in shared memory that announces each write to a page or a table, since the process could be killed
 * just then. It throws where real shared memory might raise SIGBUS, or hand out what is still to be adopted.
 */
export class MortalPages extends PageAllocator {
  /** Whether the memory has no room between the end of adoption and `makeRoom`. */
  isCramped = false;

  private isAdopting: boolean;

  constructor(
    readonly shared: PretendMemory,
    private readonly beforeWrite: () => void,
  ) {
    super();
    this.isAdopting = shared.usedBytes > 0;
    this.share(shared);
  }

  makeRoom(): void {
    this.shared.sizeBytes = Infinity;
  }

  override dropLeftovers(): void {
    super.dropLeftovers();
    this.isAdopting = false;
    if (this.isCramped) this.shared.sizeBytes = this.shared.usedBytes;
  }

  override allocate(): number | undefined {
    this.assertMayAllocate();
    const page = super.allocate();
    if (page !== undefined) super.write(page, 0, DIRT);
    return page;
  }

  override view(page: number, offset?: number, length?: number): Uint8Array {
    return super.view(this.held(page), offset, length);
  }

  override readWord(page: number, offset: number): number {
    return super.readWord(this.held(page), offset);
  }

  override write(page: number, offset: number, data: Uint8Array): void {
    this.beforeWrite();
    super.write(this.held(page), offset, data);
  }

  override writeWord(page: number, offset: number, value: number): void {
    this.beforeWrite();
    super.writeWord(this.held(page), offset, value);
  }

  override table(poolName: string, name: string, recordBytes: number): DriverTable {
    const table = super.table(poolName, name, recordBytes);
    const [get, set, tryAllocate] = [table.get.bind(table), table.set.bind(table), table.tryAllocate.bind(table)];
    const held = (id: number): number => {
      if (!table.has(id)) throw new Error(`record ${id} of "${name}" was used, but is neither allocated nor adopted`);
      return id;
    };
    table.get = (id, word) => get(held(id), word);
    table.set = (id, word, value) => {
      this.beforeWrite();
      set(held(id), word, value);
    };
    table.tryAllocate = () => {
      this.assertMayAllocate();
      return tryAllocate();
    };
    return table;
  }

  private held(page: number): number {
    if (!this.isAllocated(page)) throw new Error(`page ${page} was used, but is neither allocated nor adopted`);
    return page;
  }

  private assertMayAllocate(): void {
    if (this.isAdopting) throw new Error('nothing may be allocated before finish');
  }
}
