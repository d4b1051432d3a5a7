import type { BackingMemento, BackingRecord, BackingStore, Placement, PlacementIndex } from '#backing';
import { Medium } from './medium.js';
import type { World } from './world.js';

/** A store like the swap file. It reuses a freed place at once, moves records, and checks how it is used. */
export class PackedMedium extends Medium implements BackingStore {
  /** Those of the newest write, which may still be under way. */
  lastSlots: number[] = [];
  readonly type = 'swapfile';
  records = new Map<number, BackingRecord>();

  private index!: PlacementIndex;
  /** The records from before the restart, until the first write or release. */
  private old: Map<number, BackingRecord> | undefined;
  private freeLocations: number[] = [];
  private nextLocation = 2 ** 47;
  private generation = 0;
  private isSealed = false;

  async open(index: PlacementIndex, memento?: BackingMemento): Promise<void> {
    this.world.check(!this.isOpen, 'A store was opened twice');
    await this.world.delay();
    if (memento) this.world.check(memento.generation === this.generation, 'Saved pages name a store that is gone');
    else this.generation++;
    this.old = new Map(memento ? [...(this.old ?? []), ...this.records] : []);
    [this.index, this.records, this.freeLocations, this.isOpen, this.isSealed] = [index, new Map(), [], true, false];
  }

  adopt({ slot, location, length }: Placement): void {
    this.world.check(this.old, 'A record was adopted after the first write');
    const record = this.old.get(location);
    if (record?.slot !== slot || record.data.length !== length) {
      this.world.check(this.damagedAt.has(slot), `The saved record of slot ${slot} is not in the store`);
    }
    this.records.set(location, record?.slot === slot ? record : { slot, data: new Uint8Array(length) });
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    this.world.check(!this.isSealed, 'A sealed store was written to');
    this.old = undefined;
    this.lastSlots = records.map(({ slot }) => slot);
    if (await this.fails('write')) throw this.failure();
    if (this.world.strikes('full', 'fault: store is full')) throw this.failure('ENOSPC');
    return records.map(({ slot, data }) => {
      if (!this.world.strikes('rot', 'fault: record rots')) return this.place({ slot, data: Buffer.from(data) });
      this.damage(slot);
      return this.place({ slot, data: this.flipped(data) });
    });
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    const found = placements.map((placement) => this.find(placement).data);
    if (await this.fails('read')) throw this.failure();
    // Saving copies a record unchecked, which makes a wrong read lasting.
    return found.map((data, index) => {
      if (!this.world.strikes('rot', 'fault: read gives wrong bytes')) return data;
      if (this.isSealed) this.damage(placements[index].slot);
      return this.flipped(data);
    });
  }

  release(placement: Placement): void {
    this.find(placement);
    this.old = undefined;
    this.free(placement.location);
  }

  async probe(): Promise<void> {
    if (await this.fails('probe')) throw this.failure();
  }

  async seal(): Promise<BackingMemento> {
    this.isSealed = true;
    if (await this.fails('seal')) throw this.failure();
    return { generation: this.generation };
  }

  sealAtOnce(): BackingMemento {
    this.isSealed = true;
    return { generation: this.generation };
  }

  describe(): BackingMemento {
    return { generation: this.generation };
  }

  async close({ discard }: { discard: boolean }): Promise<void> {
    this.isOpen = false;
    await this.world.delay();
    if (discard) this.records.clear();
  }

  /** What a kill would leave now. */
  copyTo(world: World): PackedMedium {
    const { generation, nextLocation } = this;
    const records = new Map([...(this.old ?? []), ...this.records]);
    return Object.assign(new PackedMedium(world), { records, generation, nextLocation });
  }

  /** Moves one record, as a cleaner would. */
  async moveRecord(): Promise<void> {
    const { world, index } = this;
    if (!this.isOpen || this.old || this.records.size === 0) return;
    const [from, record] = world.random.pick([...this.records]);
    await world.delay();
    if (!this.isOpen || this.isSealed || index !== this.index) return;
    if (this.records.get(from) !== record) return world.reach('record is freed while it moves');
    const { lastFaultMoment } = world;
    world.check(index.move(record.slot, from, this.place(record)), `Slot ${record.slot} has forgotten its record`);
    // The saved state could not be withdrawn, and names the old place.
    if (world.lastFaultMoment !== lastFaultMoment) this.damage(record.slot);
    this.free(from);
    world.reach('record moves');
  }

  private find({ slot, location, length }: Placement): BackingRecord {
    const record = this.records.get(location);
    this.world.check(record?.slot === slot, () => `Slot ${slot} names a record that is not its own`);
    this.world.check(record.data.length === length || this.damagedAt.has(slot), 'A record has another length');
    return record;
  }

  private place(record: BackingRecord): number {
    const location = this.freeLocations.pop() ?? (this.nextLocation += 2 ** 20 + 1);
    this.records.set(location, record);
    return location;
  }

  private free(location: number): void {
    this.records.delete(location);
    this.freeLocations.push(location);
  }
}
