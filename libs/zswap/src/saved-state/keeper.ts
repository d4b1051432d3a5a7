import { randomUUID } from 'node:crypto';
import { Pacer, type Clock } from '#system';
import type { Shared } from '../catalog.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { Ledger } from '../devices/ledger.js';
import type { SlotSet } from '../devices/slot-set.js';
import { unlessFaulty } from '../errors.js';
import { Flag, formOf, Kind, Word } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import type { Pool } from '../pools/pool.js';
import type { SnapshotHeader } from './format.js';
import { seedOf, type DeviceNote, type LeftDevice } from './left-device.js';

/** Looks after one device's place in shared memory: it takes up what a killed process left, or makes a new one. */
export class Keeper {
  /** Set while a kill would leave the device's pages to the next process. */
  private isAnnounced = false;
  token = '';

  /** @param leftDevices what recovery has found, and no device has taken up or dropped yet */
  constructor(
    private readonly device: DeviceParts,
    private readonly tables: PageTables,
    private readonly shared: Shared,
    private readonly leftDevices: Map<string, LeftDevice>,
    private readonly clock: Clock,
  ) {}

  get left(): LeftDevice | undefined {
    return this.leftDevices.get(this.device.name);
  }

  /** Whether the next process would find every page. */
  get keepsPages(): boolean {
    const canRecover = ({ recipe, referenceCount }: Pool): boolean => !!recipe.driver.recover || referenceCount === 0;
    return this.isAnnounced && this.tables.pools.all.every(canRecover) && this.shared.memory.isIntact();
  }

  /** What was left, in the words of a snapshot's header. Throws if the device has shrunk too far for it. */
  headerOf({ note, entries: ids, trims }: LeftDevice): SnapshotHeader {
    const { entries } = this.tables;
    const past = ids.find((entry) => entries.get(entry, Word.slot) >= this.device.slots.count);
    if (past) throw new Error(`it holds page ${entries.get(past, Word.slot)}, which lies past the device's new size`);
    const needsStore = note.image === undefined && ids.some((entry) => entries.isBacked(entry));
    return {
      hasPages: ids.length + trims.length > 0,
      image: note.image,
      backing: needsStore ? note.backing : undefined,
      cgroups: [],
    };
  }

  /** Puts the entries that were left in their slots, once the backing store is open. */
  async takeUp({ note, entries: ids, trims }: LeftDevice): Promise<void> {
    const { name, slots, link, budget } = this.device;
    const pacer = new Pacer(this.clock);
    const ledger = new Ledger(note.ledger, this.tables.entries, this.shared.memory, name);
    const rescued = [...ledger.heldAside()];
    // Nothing may fail from here on, since a try at opening that fails empties the device.
    slots.ledger = ledger;
    this.leftDevices.delete(name);
    [this.token, this.isAnnounced] = [note.token, true];
    budget.restore(note.budget);
    for (let index = 0; index < ids.length; index++) {
      slots.index.swap(this.tables.entries.get(ids[index], Word.slot), ids[index]);
      this.link(ids[index]);
      if (index % 256 === 0 && pacer.due) await pacer.pause();
    }
    link?.image?.recover(trims, rescued, link.inherited as SlotSet);
  }

  /** Drops what was left, and starts a ledger for a device that is empty. */
  begin(): void {
    const { entries } = this.tables;
    this.end();
    this.token = randomUUID();
    const id = entries.create(0, 0, seedOf(this.token), 0);
    entries.setContent(id, formOf(Kind.ledger), 0);
    this.device.slots.ledger = new Ledger(id, entries, this.shared.memory, this.device.name);
  }

  /** Enters the device in the catalog, or brings its note up to date. From the first call on, a kill loses nothing. */
  announce(): void {
    const { name, slots, link, budget } = this.device;
    const backing = link && { type: link.store.type, memento: link.store.describe() };
    const note: DeviceNote = {
      token: this.token,
      ledger: slots.ledger?.id ?? 0,
      image: link?.image?.path,
      backing,
      budget: budget.memento,
    };
    this.shared.catalog.set(`device/${name}`, note);
    this.isAnnounced = true;
  }

  /** Keeps the note of the writeback budget up to date, so that a kill does not refill it. */
  refresh(): void {
    if (this.isAnnounced && this.device.budget.memento) unlessFaulty(() => this.announce());
  }

  /** From here on, the next process finds nothing of the device. */
  withdraw(): void {
    // A note that cannot be deleted stays behind without its marker or its ledger, and counts for nothing.
    unlessFaulty(() => this.shared.catalog.set(`device/${this.device.name}`, null));
    this.isAnnounced = false;
  }

  /** Frees the ledger of a device that is empty, and what was left for it. */
  end(): void {
    const { entries, pages } = this.tables;
    const { left } = this;
    this.withdraw();
    this.leftDevices.delete(this.device.name);
    for (const ids of [left?.entries ?? [], left?.trims ?? []]) {
      for (const id of ids) {
        entries.lower(id, Flag.published);
        if (entries.kind(id) === Kind.trim) entries.free(id);
        else pages.remove(id);
      }
    }
    if (left?.fate === 'whole') this.freeLedger(left.note.ledger);
    this.giveUp();
  }

  /** Frees the ledger that `begin` made, after a try at opening has failed. What was left stays. */
  giveUp(): void {
    const { slots, link } = this.device;
    if (!slots.ledger) return;
    link?.image?.dropTrims();
    slots.ledger.holdAside(new Map());
    this.freeLedger(slots.ledger.id);
    slots.ledger = undefined;
  }

  private freeLedger(id: number): void {
    this.tables.entries.set(id, Word.form, Kind.empty);
    this.tables.entries.free(id);
  }

  private link(entry: number): void {
    const { contents, pages } = this.tables;
    try {
      this.device.link?.recover(entry);
    } catch {
      // The entry names a place that the store cannot have.
      contents.detach(entry);
      pages.spoil(entry);
      contents.enter(entry);
    }
  }
}
