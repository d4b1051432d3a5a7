// The rules of order that let pages outlive a kill. A kill leaves every write to shared memory that came before it and
// none after, so nothing is synced. Recovery starts from the published entries, and keeps only what they lead to:
//
//   ledger <--digest-- published entry --> object                 in the pool
//                            |         --> group --> object
//                            |         --> shared content --> object or group
//                            |         --> record                 in the backing store
//                            +--account--> device and cgroup      in the catalog
//
//   1. Write first, then point.   A thing is whole before anything points to it, and does not change afterwards.
//   2. Point in one step.         Where that takes several words, they go through this log: a folio's entries with
//                                 those that they replace and their ledger, or one entry's new content.
//   3. Free last.                 The old copy is freed only when nothing points to it any more.
//
// An image is written in place, against rule 1. So the pages that a spill will overwrite are first held aside, and a
// trim is itself published until the image has it. `ImageWriter` does both.
//
// The log's records:
//
//   1        | count |                 the commit point: from when it is set, the writes below count as done
//   2 ...    | entry | word | value |
import { RecordTable, type SharedMemory } from '#system';
import { LIMITS } from '../limits.js';

const HEAD = 1;
const [ENTRY, WORD, VALUE] = [0, 1, 2];
/** A folio's entries, those that they replace, and the ledger. */
const MAX_WRITES = 2 * LIMITS.folioPages + 1;

/** Changes several words of the entry table in one step. */
export class CommitLog {
  readonly records: RecordTable;

  private count = 0;

  /** Finishes the commit that the last process was killed in, if there was one. */
  constructor(
    private readonly entries: RecordTable,
    memory: SharedMemory,
  ) {
    this.records = new RecordTable(16, memory.table('commits'));
    while (this.records.count < HEAD + MAX_WRITES) this.records.allocate();
    this.count = Math.min(this.records.get(HEAD, 0), MAX_WRITES);
    this.apply((entry, word) => entries.isReadable(entry) && word < 8);
  }

  add(entry: number, word: number, value: number): void {
    const record = HEAD + ++this.count;
    this.records.set(record, ENTRY, entry);
    this.records.set(record, WORD, word);
    this.records.set(record, VALUE, value);
  }

  commit(): void {
    this.records.set(HEAD, 0, this.count);
    this.apply();
  }

  private apply(isSound?: (entry: number, word: number) => boolean): void {
    const { records } = this;
    for (let record = HEAD + 1; record <= HEAD + this.count; record++) {
      const entry = records.get(record, ENTRY);
      const word = records.get(record, WORD);
      if (!isSound || isSound(entry, word)) this.entries.set(entry, word, records.get(record, VALUE));
    }
    records.set(HEAD, 0, (this.count = 0));
  }
}
