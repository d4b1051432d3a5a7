import { Word, type EntryTable } from './entry-table.js';

/** A list of entries from the oldest to the youngest, linked through the entries themselves. */
export class Lru {
  oldest = 0;

  private youngest = 0;

  constructor(private readonly entries: EntryTable) {}

  append(entry: number): void {
    this.entries.set(entry, Word.older, this.youngest);
    this.entries.set(entry, Word.younger, 0);
    if (this.youngest === 0) this.oldest = entry;
    else this.entries.set(this.youngest, Word.younger, entry);
    this.youngest = entry;
  }

  remove(entry: number): void {
    const older = this.entries.get(entry, Word.older);
    const younger = this.entries.get(entry, Word.younger);
    if (older === 0) this.oldest = younger;
    else this.entries.set(older, Word.younger, younger);
    if (younger === 0) this.youngest = older;
    else this.entries.set(younger, Word.older, older);
  }

  rotate(entry: number): void {
    this.remove(entry);
    this.append(entry);
  }

  *[Symbol.iterator](): Generator<number> {
    for (let entry = this.oldest; entry !== 0; entry = this.entries.get(entry, Word.younger)) yield entry;
  }
}
