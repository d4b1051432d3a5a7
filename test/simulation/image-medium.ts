import type { BackingMemento, BackingRecord, InPlaceStore, Placement } from '#backing';
import { PAGE_SIZE } from '#system';
import { Medium } from './medium.js';
import { ZERO_PAGE } from './palette.js';
import type { World } from './world.js';

const SECTOR_BYTES = 512;

/** A store like the image: a disk behind a cache that a crash or a failed sync loses. It tears failed writes. */
export class ImageMedium extends Medium implements InPlaceStore {
  readonly type = 'image';
  readonly inPlace = true;
  /** What survives a power cut. */
  readonly disk = new Map<number, Uint8Array>();
  /** Whether the cache could write the slot again. The simulation tells. */
  isInRam: (slot: number) => boolean = () => false;
  /** Whether the cache would notice wrong bytes. */
  hasChecksum: (slot: number) => boolean = () => false;

  private readonly unsynced = new Map<number, Uint8Array>();
  private readonly changing = new Map<number, Uint8Array>();
  private readonly inDoubt = new Set<number>();
  private lossCount = 0;

  get doubtCount(): number {
    return this.inDoubt.size;
  }

  pageAt(slot: number): Uint8Array {
    return this.unsynced.get(slot) ?? this.disk.get(slot) ?? ZERO_PAGE;
  }

  usedSlots(): number[] {
    return [...new Set([...this.disk.keys(), ...this.unsynced.keys()])].filter(
      (slot) => this.pageAt(slot) !== ZERO_PAGE,
    );
  }

  unsyncedSlots(): number[] {
    return [...this.unsynced.keys()];
  }

  async open(): Promise<void> {
    this.world.check(!this.isOpen, 'A store was opened twice');
    await this.world.delay();
    // The store knows nothing of earlier runs; what those wrote has reached the disk by now.
    for (const [slot, page] of this.unsynced) this.disk.set(slot, page);
    for (const set of [this.unsynced, this.changing, this.inDoubt]) set.clear();
    this.isOpen = true;
  }

  existingRuns() {
    return this.usedSlots().map((firstSlot) => ({ firstSlot, slotCount: 1 }));
  }

  async extend() {
    return [];
  }

  doubtfulRuns() {
    return [...this.inDoubt].map((firstSlot) => ({ firstSlot, slotCount: 1 }));
  }

  adopt(): void {}

  release(): void {}

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    await this.change('write', records);
    return records.map(({ slot }) => slot);
  }

  erase(firstSlot: number, slotCount: number): Promise<void> {
    const holes = Array.from({ length: slotCount }, (_, index) => ({ slot: firstSlot + index, data: ZERO_PAGE }));
    return this.change('erase', holes);
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    if ((await this.fails('read')) || placements.some(({ slot }) => this.inDoubt.has(slot))) throw this.failure();
    return placements.map(({ slot }) => {
      this.world.check(!this.changing.has(slot), () => `Slot ${slot} was read while it was written`);
      const isWrong = this.hasChecksum(slot) && this.world.strikes('rot', 'fault: read gives wrong bytes');
      if (isWrong) this.damage(slot);
      return isWrong ? this.flipped(this.pageAt(slot)) : Buffer.from(this.pageAt(slot));
    });
  }

  async sync(): Promise<void> {
    const covered = [...this.unsynced];
    const { lossCount } = this;
    await this.fails('sync');
    if (this.world.strikes('sync', 'fault: sync loses writes')) {
      this.loseUnsynced((slot) => !this.isInRam(slot));
      throw this.failure();
    }
    if (lossCount !== this.lossCount || this.inDoubt.size > 0) throw this.failure();
    for (const [slot, page] of covered) {
      this.disk.set(slot, page);
      if (this.unsynced.get(slot) === page) this.unsynced.delete(slot);
    }
  }

  async probe(): Promise<void> {
    if ((await this.fails('probe')) || this.inDoubt.size > 0) throw this.failure();
  }

  async seal(): Promise<BackingMemento> {
    await this.sync();
    return {};
  }

  sealAtOnce(): BackingMemento {
    return {};
  }

  describe(): BackingMemento {
    return {};
  }

  async close(): Promise<void> {
    // Until it is opened, the changes are those of a process that crashed.
    this.world.check(
      !this.isOpen || this.changing.size === 0 || this.lateCount > 0,
      'The image was closed during a write',
    );
    this.isOpen = false;
    await this.world.delay();
  }

  /** Some of what was not synced reaches the disk, whole or torn. */
  override crash(): void {
    super.crash();
    for (const [slot, page] of this.unsynced) {
      if (this.world.random.chance(0.5)) this.disk.set(slot, this.torn(this.disk.get(slot) ?? ZERO_PAGE, page));
      this.damage(slot);
    }
    this.unsynced.clear();
  }

  /** What a kill would leave now: the system keeps what is not synced, and the changes under way are torn. */
  copyTo(world: World): ImageMedium {
    const copy = new ImageMedium(world);
    for (const [slot, page] of [...this.disk, ...this.unsynced]) copy.disk.set(slot, page);
    for (const [slot, page] of this.changing) copy.disk.set(slot, copy.torn(this.pageAt(slot), page));
    return copy;
  }

  /** What a failed sync does. The store starts some by itself, and then nobody is told. */
  loseUnsynced(isBeyondHelp: (slot: number) => boolean): void {
    this.lossCount++;
    for (const slot of this.unsynced.keys()) {
      this.inDoubt.add(slot);
      if (isBeyondHelp(slot)) this.damage(slot);
    }
    this.unsynced.clear();
  }

  private async change(call: string, records: readonly BackingRecord[]): Promise<void> {
    const { world, lossCount } = this;
    for (const { slot, data } of records) {
      world.check(!this.changing.has(slot), () => `Two changes of slot ${slot} overlap`);
      this.changing.set(slot, data);
    }
    const isFailing = await this.fails(call);
    const isFull = call === 'write' && world.strikes('full', 'fault: store is full');
    for (const { slot, data } of records) {
      this.changing.delete(slot);
      if (isFailing || isFull) this.unsynced.set(slot, this.torn(this.pageAt(slot), data));
      else if (lossCount === this.lossCount) {
        this.unsynced.set(slot, data === ZERO_PAGE ? data : Buffer.from(data));
        if (this.inDoubt.delete(slot)) world.reach('lost write is made good');
      } else {
        this.inDoubt.add(slot);
        this.damage(slot);
      }
    }
    if (isFailing || isFull) throw this.failure(isFull ? 'ENOSPC' : 'EIO');
  }

  private torn(old: Uint8Array, fresh: Uint8Array): Uint8Array {
    const freshBytes = this.world.random.between(0, PAGE_SIZE / SECTOR_BYTES) * SECTOR_BYTES;
    return Buffer.concat([fresh.subarray(0, freshBytes), old.subarray(freshBytes)]);
  }
}
