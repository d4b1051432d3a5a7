// A list of entries in the order in which writeback takes them, linked through the entries themselves:
//
//   oldest                    lastDemoted                        unexamined                  youngest
//   | pages that will not shrink | pages that the squeezer has seen | pages that it has not seen |
import { Word, type EntryTable } from './entry-table.js';

export class Lru {
  oldest = 0;
  /** The next page for the squeezer, or 0. */
  unexamined = 0;

  private youngest = 0;
  private lastDemoted = 0;

  constructor(private readonly entries: EntryTable) {}

  append(entry: number): void {
    this.link(this.youngest, entry, 0);
    if (this.unexamined === 0) this.unexamined = entry;
  }

  remove(entry: number): void {
    const older = this.entries.get(entry, Word.older);
    const younger = this.entries.get(entry, Word.younger);
    if (older === 0) this.oldest = younger;
    else this.entries.set(older, Word.younger, younger);
    if (younger === 0) this.youngest = older;
    else this.entries.set(younger, Word.older, older);
    if (entry === this.unexamined) this.unexamined = younger;
    if (entry === this.lastDemoted) this.lastDemoted = older;
  }

  rotate(entry: number): void {
    this.remove(entry);
    this.append(entry);
  }

  /** Has writeback take the page before all but those that were demoted earlier. */
  demote(entry: number): void {
    this.remove(entry);
    const older = this.lastDemoted;
    this.link(older, entry, older === 0 ? this.oldest : this.entries.get(older, Word.younger));
    this.lastDemoted = entry;
  }

  /** Returns the next page for the squeezer, or 0. */
  examine(): number {
    const entry = this.unexamined;
    if (entry !== 0) this.unexamined = this.entries.get(entry, Word.younger);
    return entry;
  }

  /** Has the squeezer see all pages again, except the demoted ones. */
  rewind(): void {
    this.unexamined = this.lastDemoted === 0 ? this.oldest : this.entries.get(this.lastDemoted, Word.younger);
  }

  *[Symbol.iterator](): Generator<number> {
    for (let entry = this.oldest; entry !== 0; entry = this.entries.get(entry, Word.younger)) yield entry;
  }

  private link(older: number, entry: number, younger: number): void {
    this.entries.set(entry, Word.older, older);
    this.entries.set(entry, Word.younger, younger);
    if (older === 0) this.oldest = entry;
    else this.entries.set(older, Word.younger, entry);
    if (younger === 0) this.youngest = entry;
    else this.entries.set(younger, Word.older, entry);
  }
}
