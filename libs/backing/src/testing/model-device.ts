import { PAGE_SIZE, SeededRandom } from '#system';
import { isInPlace, type BackingStore, type Placement, type PlacementIndex } from '../store/backing-store.js';

const NOISE = new SeededRandom(1).fill(new Uint8Array(64 * PAGE_SIZE));

interface Held extends Placement {
  readonly data: Uint8Array;
}

/** Uses a store as a device does, and remembers what each slot should hold. */
export class ModelDevice implements PlacementIndex {
  readonly held = new Map<number, Held>();
  liveBytes = 0;
  moveCount = 0;

  constructor(
    public store: BackingStore,
    readonly random = new SeededRandom(7),
  ) {}

  lengthAt(slot: number, location: number): number {
    const held = this.held.get(slot);
    return held?.location === location ? held.length : 0;
  }

  move(slot: number, from: number, to: number): boolean {
    const held = this.held.get(slot);
    if (held?.location !== from) return false;
    this.held.set(slot, { ...held, location: to });
    this.moveCount++;
    return true;
  }

  /** A view into a larger buffer, as real records are. */
  newData(length = isInPlace(this.store) ? PAGE_SIZE : this.random.between(1, PAGE_SIZE)): Uint8Array {
    const start = this.random.below(NOISE.length - length);
    return NOISE.subarray(start, start + length);
  }

  async write(slots: readonly number[], length?: number): Promise<void> {
    const records = slots.map((slot) => ({ slot, data: this.newData(length) }));
    const locations = await this.store.write(records);
    records.forEach(({ slot, data }, position) => this.enter(slot, locations[position], data));
  }

  enter(slot: number, location: number, data: Uint8Array): void {
    this.release([slot]);
    this.held.set(slot, { slot, location, length: data.length, data });
    this.liveBytes += data.length;
  }

  release(slots: readonly number[]): void {
    for (const slot of slots) {
      const held = this.held.get(slot);
      if (!held) continue;
      this.held.delete(held.slot);
      this.liveBytes -= held.length;
      this.store.release(held);
    }
  }

  /** Throws unless the slots read back as they were at this call. */
  async verify(slots: readonly number[] = [...this.held.keys()]): Promise<void> {
    const expected = slots.flatMap((slot) => this.held.get(slot) ?? []);
    const actual = await this.store.read(expected);
    const wrong = expected.find(({ data }, position) => Buffer.compare(data, actual[position]) !== 0);
    if (wrong) throw new Error(`Slot ${wrong.slot} came back changed`);
  }

  /** Seals and closes the store, and carries on with `next`. */
  async restart(next: BackingStore, seal: 'seal' | 'sealAtOnce' = 'seal'): Promise<void> {
    const memento = JSON.parse(JSON.stringify(await this.store[seal]()));
    await this.store.close({ discard: false });
    this.store = next;
    await next.open(this, memento);
    for (const held of this.held.values()) next.adopt(held);
  }
}

export function slotsFrom(first: number, count: number): number[] {
  return Array.from({ length: count }, (_, position) => first + position);
}
