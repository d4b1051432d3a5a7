// Entries by the hash of their page, in open-addressed tables with linear probing. The hash's top bits pick one of many
// shards, so that growing a table never holds up requests for long. A cell is an entry, or 0.

const SHARD_BITS = 8;
const MIN_CELLS = 8;
/** Bounds what pages made to collide can cost. An entry that finds no cell this near is left out. */
const MAX_PROBES = 128;

export class DedupIndex {
  private readonly shards = Array.from({ length: 1 << SHARD_BITS }, () => new Uint32Array(MIN_CELLS));
  private readonly counts = new Uint32Array(1 << SHARD_BITS);

  /**
   * @param hashOf the hash under which an entry was added; it may not change while the entry is here
   * @param maxProbes `Infinity` where no entry may be left out
   */
  constructor(
    private readonly hashOf: (entry: number) => number,
    private readonly maxProbes = MAX_PROBES,
  ) {}

  get sizeBytes(): number {
    return this.shards.reduce((sum, cells) => sum + cells.byteLength, this.counts.byteLength);
  }

  /** The first entry with this hash that `accept` takes, or 0. */
  find(hash: number, accept: (entry: number) => boolean): number {
    const cells = this.shards[hash >>> (32 - SHARD_BITS)];
    const mask = cells.length - 1;
    for (let cell = hash & mask, probes = 0; cells[cell] !== 0 && probes < this.maxProbes; probes++) {
      if (this.hashOf(cells[cell]) === hash && accept(cells[cell])) return cells[cell];
      cell = (cell + 1) & mask;
    }
    return 0;
  }

  add(entry: number): void {
    const shard = this.hashOf(entry) >>> (32 - SHARD_BITS);
    const { length } = this.shards[shard];
    if (this.counts[shard] >= length * 0.7) this.resize(shard, length * 2);
    this.insert(shard, entry);
  }

  /** Does nothing if the entry is not here. */
  delete(entry: number): void {
    const hash = this.hashOf(entry);
    const shard = hash >>> (32 - SHARD_BITS);
    const cells = this.shards[shard];
    const mask = cells.length - 1;
    let gap = hash & mask;
    for (; cells[gap] !== entry; gap = (gap + 1) & mask) if (cells[gap] === 0) return;

    // Later entries move into the gap unless that would put them before their own first cell.
    for (let cell = (gap + 1) & mask; cells[cell] !== 0; cell = (cell + 1) & mask) {
      if (((cell - this.hashOf(cells[cell])) & mask) < ((cell - gap) & mask)) continue;
      cells[gap] = cells[cell];
      gap = cell;
    }
    cells[gap] = 0;
    if (--this.counts[shard] < cells.length / 8 && cells.length > MIN_CELLS) this.resize(shard, cells.length / 2);
  }

  private insert(shard: number, entry: number): void {
    const cells = this.shards[shard];
    const mask = cells.length - 1;
    for (
      let cell = this.hashOf(entry) & mask, probes = 0;
      probes < this.maxProbes;
      probes++, cell = (cell + 1) & mask
    ) {
      if (cells[cell] !== 0) continue;
      cells[cell] = entry;
      this.counts[shard]++;
      return;
    }
  }

  private resize(shard: number, cellCount: number): void {
    const old = this.shards[shard];
    this.shards[shard] = new Uint32Array(cellCount);
    this.counts[shard] = 0;
    for (const entry of old) if (entry !== 0) this.insert(shard, entry);
  }
}
