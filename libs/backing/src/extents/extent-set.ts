import { RecordTable } from '#system';
import { BY_LENGTH, BY_START, ExtentTree, MAX_KEY, NODE_BYTES } from './extent-tree.js';
import type { Extent } from './extent.js';

/** A set of whole numbers below 2^48, kept as extents that neither overlap nor touch. Each step is O(log n). */
export class ExtentSet {
  /** How many numbers the set holds. */
  total = 0;

  private readonly nodes = new RecordTable(NODE_BYTES);
  private readonly starts = new ExtentTree(this.nodes, BY_START);
  private readonly lengths = new ExtentTree(this.nodes, BY_LENGTH);

  get extentCount(): number {
    return this.nodes.count;
  }

  get metadataBytes(): number {
    return this.nodes.sizeBytes;
  }

  /** The longest extent; the lowest, if there are several. */
  get longest(): Extent | undefined {
    const last = this.lengths.floor(MAX_KEY);
    return last === 0 ? undefined : this.extentOf(this.lengths.ceiling(this.lengths.key(last)));
  }

  containsAll(start: number, length: number): boolean {
    const node = this.starts.floor(start);
    return node !== 0 && this.endOf(node) >= start + length;
  }

  containsAny(start: number, length: number): boolean {
    const node = this.starts.floor(start + length - 1);
    return node !== 0 && this.endOf(node) > start;
  }

  add(start: number, length: number): void {
    let end = start + length;
    let node = this.starts.floor(end);
    while (node !== 0 && this.starts.key(node) > start) {
      end = Math.max(end, this.endOf(node));
      this.drop(node);
      node = this.starts.floor(end);
    }
    if (node === 0 || this.endOf(node) < start) this.create(start, end);
    else this.reshape(node, this.starts.key(node), Math.max(end, this.endOf(node)));
  }

  delete(start: number, length: number): void {
    const end = start + length;
    for (let node = this.starts.floor(end - 1); node !== 0 && this.endOf(node) > start;) {
      const nodeStart = this.starts.key(node);
      const nodeEnd = this.endOf(node);
      if (nodeStart < start) {
        this.reshape(node, nodeStart, start);
        if (nodeEnd > end) this.create(end, nodeEnd);
        return;
      }
      if (nodeEnd > end) this.reshape(node, end, nodeEnd);
      else this.drop(node);
      node = this.starts.floor(end - 1);
    }
  }

  /** The numbers from `position` on, as extents in rising order. */
  *from(position: number): Generator<Extent> {
    for (;;) {
      let node = this.starts.floor(position);
      if (node === 0 || this.endOf(node) <= position) node = this.starts.ceiling(position);
      if (node === 0) return;
      const start = Math.max(position, this.starts.key(node));
      position = this.endOf(node);
      yield { start, length: position - start };
    }
  }

  /** The extents of at least `length`, shortest first, and lowest first among equals. */
  *atLeast(length: number): Generator<Extent> {
    for (let node = this.lengths.ceiling(length); node !== 0;) {
      const extent = this.extentOf(node);
      yield extent;
      node = this.lengths.ceiling(extent.length, extent.start + 1);
    }
  }

  private create(start: number, end: number): void {
    const node = this.nodes.allocate();
    this.starts.setKey(node, start);
    this.lengths.setKey(node, end - start);
    this.starts.insert(node);
    this.lengths.insert(node);
    this.total += end - start;
  }

  /** The extent passes none of its neighbours, so it keeps its place in the tree of starts. */
  private reshape(node: number, start: number, end: number): void {
    this.total += end - start - this.lengths.key(node);
    this.lengths.remove(node);
    this.starts.setKey(node, start);
    this.lengths.setKey(node, end - start);
    this.lengths.insert(node);
  }

  private drop(node: number): void {
    this.total -= this.lengths.key(node);
    this.starts.remove(node);
    this.lengths.remove(node);
    this.nodes.free(node);
  }

  private endOf(node: number): number {
    return this.starts.key(node) + this.lengths.key(node);
  }

  private extentOf(node: number): Extent {
    return { start: this.starts.key(node), length: this.lengths.key(node) };
  }
}
