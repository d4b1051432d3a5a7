import { PAGE_SIZE, type SharedMemory } from '#system';
import type { CommitLog } from '../pages/commit-log.js';
import { Flag, formOf, Kind, Word, type EntryTable } from '../pages/entry-table.js';

const RESCUED_BYTES = 4 + PAGE_SIZE;

/** What a published entry adds to its ledger's digest. */
export function digestOf(entries: EntryTable, entry: number): number {
  const mixed = Math.imul(entries.get(entry, Word.slot) + 1, 0x9e3779b1) ^ entries.get(entry, Word.checksum);
  return Math.imul(mixed ^ (mixed >>> 15), 0x2c1b3c6d) | 1;
}

/**
 * Says which of a device's entries count after a kill; `commit-log.ts` has the rules. Its digest of them shows recovery
 * whether one has gone missing, which would otherwise read as zeros.
 */
export class Ledger {
  private readonly rescuedFile: string;

  /** @param id an entry of the kind `ledger` */
  constructor(
    readonly id: number,
    private readonly entries: EntryTable,
    private readonly memory: SharedMemory,
    deviceName: string,
  ) {
    this.rescuedFile = `rescued-${deviceName}`;
  }

  /** In one step, the fresh entries begin to count and the old ones stop. A 0 among the old ones is passed over. */
  commit(fresh: readonly number[], old: readonly number[]): void {
    const { entries } = this;
    const commits = entries.commits as CommitLog;
    let digest = entries.get(this.id, Word.checksum);
    for (const entry of fresh) {
      commits.add(entry, Word.form, entries.get(entry, Word.form) | Flag.published);
      digest = (digest + digestOf(entries, entry)) | 0;
    }
    for (const entry of old) {
      if (entry === 0) continue;
      commits.add(entry, Word.form, entries.get(entry, Word.form) & ~Flag.published);
      digest = (digest - digestOf(entries, entry)) | 0;
    }
    commits.add(this.id, Word.checksum, digest);
    commits.commit();
  }

  /** Publishes that those of these slots which have no entry are zeros, whatever the image has. Returns the note. */
  noteTrim(firstSlot: number, slotCount: number): number {
    const trim = this.entries.create(firstSlot, 0, slotCount, 0);
    this.entries.setContent(trim, formOf(Kind.trim), this.id);
    this.commit([trim], []);
    return trim;
  }

  dropTrim(trim: number): void {
    this.commit([], [trim]);
    this.entries.free(trim);
  }

  /** Keeps these pages, in the place of any that were held aside before. */
  holdAside(pages: ReadonlyMap<number, Uint8Array>): void {
    if (pages.size === 0) return this.memory.remove(this.rescuedFile);
    const bytes = Buffer.allocUnsafe(pages.size * RESCUED_BYTES);
    [...pages].forEach(([slot, page], index) => bytes.set(page, bytes.writeUInt32LE(slot, index * RESCUED_BYTES)));
    this.memory.replace(this.rescuedFile, bytes);
  }

  /** The pages may be out of date or damaged, so compare each with its entry's checksum. */
  *heldAside(): Iterable<[slot: number, page: Uint8Array]> {
    const bytes = this.memory.read(this.rescuedFile) ?? Buffer.alloc(0);
    for (let start = 0; start + RESCUED_BYTES <= bytes.length; start += RESCUED_BYTES) {
      yield [bytes.readUInt32LE(start), bytes.subarray(start + 4, start + RESCUED_BYTES)];
    }
  }
}
