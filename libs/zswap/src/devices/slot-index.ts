// A radix tree from slots to entries. A node is one cache line of 16 children, picked by 4 bits of the slot:
//
//   root --bits 8..11--> node --bits 4..7--> leaf --bits 0..3--> entry
//
// A child of 0 is absent. No node is empty, so the tree grows and shrinks with the pages stored.
import type { RecordTable } from '#system';

export const INDEX_NODE_BYTES = 64;

const FAN_OUT = 16;
const STEP = 4;

export class SlotIndex {
  /** How many slots hold an entry. */
  size = 0;
  nodeCount = 0;

  private root = 0;
  private rootShift = 0;

  constructor(
    private readonly nodes: RecordTable,
    public slotCount: number,
  ) {
    this.grow(slotCount);
  }

  /** Adds levels above the root until the tree spans this many slots. */
  grow(slotCount: number): void {
    for (; (slotCount - 1) >>> this.rootShift >= FAN_OUT; this.rootShift += STEP) {
      if (this.root === 0) continue;
      const above = this.addNode();
      this.nodes.set(above, 0, this.root);
      this.root = above;
    }
    this.slotCount = slotCount;
  }

  /** The slot's entry, or 0. */
  get(slot: number): number {
    let child = this.root;
    for (let shift = this.rootShift; shift >= 0 && child !== 0; shift -= STEP) {
      child = this.nodes.get(child, (slot >>> shift) & 15);
    }
    return child;
  }

  /** Puts an entry in the slot, and returns the one that was there, or 0. */
  swap(slot: number, entry: number): number {
    const { nodes } = this;
    let node = (this.root ||= this.addNode());
    for (let shift = this.rootShift; shift > 0; shift -= STEP) {
      let child = nodes.get(node, (slot >>> shift) & 15);
      if (child === 0) nodes.set(node, (slot >>> shift) & 15, (child = this.addNode()));
      node = child;
    }
    const previous = nodes.get(node, slot & 15);
    nodes.set(node, slot & 15, entry);
    if (previous === 0) this.size++;
    return previous;
  }

  /** Empties a slot that holds an entry. */
  delete(slot: number): void {
    this.size--;
    if (this.deleteBelow(this.root, this.rootShift, slot)) this.root = 0;
  }

  /** The first slot from `from` on that holds an entry, or `Infinity`. */
  next(from: number): number {
    return this.root === 0 || from >= this.slotCount ? Infinity : this.nextBelow(this.root, this.rootShift, 0, from);
  }

  private addNode(): number {
    const node = this.nodes.allocateZeroed();
    this.nodeCount++;
    return node;
  }

  /** Tells whether the node fell empty and was freed. */
  private deleteBelow(node: number, shift: number, slot: number): boolean {
    const { nodes } = this;
    const position = (slot >>> shift) & 15;
    if (shift > 0 && !this.deleteBelow(nodes.get(node, position), shift - STEP, slot)) return false;
    nodes.set(node, position, 0);
    for (let other = FAN_OUT - 1; other >= 0; other--) if (nodes.get(node, other) !== 0) return false;
    nodes.free(node);
    this.nodeCount--;
    return true;
  }

  private nextBelow(node: number, shift: number, firstSlot: number, from: number): number {
    for (let position = from > firstSlot ? (from >>> shift) & 15 : 0; position < FAN_OUT; position++) {
      const child = this.nodes.get(node, position);
      if (child === 0) continue;
      const childSlot = firstSlot + position * (1 << shift);
      const found = shift === 0 ? childSlot : this.nextBelow(child, shift - STEP, childSlot, from);
      if (found !== Infinity) return found;
    }
    return Infinity;
  }
}
