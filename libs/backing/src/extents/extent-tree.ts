// One 32-byte record per extent, linked into two AVL trees at once:
//
// word   0           1                        2      3       4            5                         6      7
//      | start, low | height 16 | start, high | left | right | length, low | height 16 | length, high | left | right |
//      |<----------- the tree by start ------------------->|<----------- the tree by length --------------------->|
//
// Equal lengths are ordered by start. Node 0 means "none". A node's key changes only while it is out of that tree, or
// in a way that keeps its place in the order.
import type { RecordTable } from '#system';

export const NODE_BYTES = 32;
export const MAX_KEY = 2 ** 48 - 1;
export const BY_START = 0;
export const BY_LENGTH = 4;

const KEY_LOW = 0;
const HEIGHT_AND_KEY_HIGH = 1;
const LEFT = 2;
const RIGHT = 3;

type Side = typeof LEFT | typeof RIGHT;

function opposite(side: Side): Side {
  return side === LEFT ? RIGHT : LEFT;
}

/** One of the two orders of a table of extents. */
export class ExtentTree {
  private root = 0;

  constructor(
    private readonly nodes: RecordTable,
    private readonly firstWord: typeof BY_START | typeof BY_LENGTH,
  ) {}

  key(node: number): number {
    return this.keyAt(node, this.firstWord);
  }

  setKey(node: number, key: number): void {
    this.set(node, KEY_LOW, key >>> 0);
    this.set(node, HEIGHT_AND_KEY_HIGH, (this.height(node) << 16) | Math.floor(key / 2 ** 32));
  }

  /** The first node whose key is at least `key`; among those with that very key, the first from `start` on. */
  ceiling(key: number, start = 0): number {
    let found = 0;
    for (let node = this.root; node !== 0;) {
      const isBefore = this.isBefore(node, key, start);
      if (!isBefore) found = node;
      node = this.get(node, isBefore ? RIGHT : LEFT);
    }
    return found;
  }

  /** The last node whose key is at most `key`. */
  floor(key: number): number {
    let found = 0;
    for (let node = this.root; node !== 0;) {
      const qualifies = this.key(node) <= key;
      if (qualifies) found = node;
      node = this.get(node, qualifies ? RIGHT : LEFT);
    }
    return found;
  }

  insert(node: number): void {
    this.set(node, LEFT, 0);
    this.set(node, RIGHT, 0);
    this.root = this.insertBelow(this.root, this.measured(node));
  }

  remove(node: number): void {
    this.root = this.removeBelow(this.root, node);
  }

  private insertBelow(top: number, node: number): number {
    if (top === 0) return node;
    const side = this.sideOf(top, node);
    this.set(top, side, this.insertBelow(this.get(top, side), node));
    return this.balanced(top);
  }

  private removeBelow(top: number, node: number): number {
    if (top !== node) {
      const side = this.sideOf(top, node);
      this.set(top, side, this.removeBelow(this.get(top, side), node));
      return this.balanced(top);
    }
    const left = this.get(node, LEFT);
    const right = this.get(node, RIGHT);
    if (left === 0 || right === 0) return left || right;

    let heir = right;
    while (this.get(heir, LEFT) !== 0) heir = this.get(heir, LEFT);
    this.set(heir, RIGHT, this.removeBelow(right, heir));
    this.set(heir, LEFT, left);
    return this.balanced(heir);
  }

  private balanced(node: number): number {
    const tilt = this.childHeight(node, LEFT) - this.childHeight(node, RIGHT);
    if (Math.abs(tilt) < 2) return this.measured(node);

    const heavy = tilt > 0 ? LEFT : RIGHT;
    const child = this.get(node, heavy);
    if (this.childHeight(child, opposite(heavy)) > this.childHeight(child, heavy)) {
      this.set(node, heavy, this.liftChild(child, opposite(heavy)));
    }
    return this.liftChild(node, heavy);
  }

  private liftChild(node: number, side: Side): number {
    const child = this.get(node, side);
    this.set(node, side, this.get(child, opposite(side)));
    this.set(child, opposite(side), this.measured(node));
    return this.measured(child);
  }

  private measured(node: number): number {
    const height = 1 + Math.max(this.childHeight(node, LEFT), this.childHeight(node, RIGHT));
    this.set(node, HEIGHT_AND_KEY_HIGH, (height << 16) | (this.get(node, HEIGHT_AND_KEY_HIGH) & 0xffff));
    return node;
  }

  private childHeight(node: number, side: Side): number {
    const child = this.get(node, side);
    return child === 0 ? 0 : this.height(child);
  }

  private height(node: number): number {
    return this.get(node, HEIGHT_AND_KEY_HIGH) >>> 16;
  }

  private sideOf(top: number, node: number): Side {
    return this.isBefore(top, this.key(node), this.keyAt(node, BY_START)) ? RIGHT : LEFT;
  }

  private isBefore(node: number, key: number, start: number): boolean {
    const own = this.key(node);
    return own < key || (own === key && this.keyAt(node, BY_START) < start);
  }

  private keyAt(node: number, firstWord: number): number {
    const high = this.nodes.get(node, firstWord + HEIGHT_AND_KEY_HIGH) & 0xffff;
    return high * 2 ** 32 + this.nodes.get(node, firstWord + KEY_LOW);
  }

  private get(node: number, field: number): number {
    return this.nodes.get(node, this.firstWord + field);
  }

  private set(node: number, field: number, value: number): void {
    this.nodes.set(node, this.firstWord + field, value);
  }
}
