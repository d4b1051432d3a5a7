// Which accounts have aliases of each shared content. The content's entry leads to a list of records:
//
//   | content | account | how many aliases the account has | next record, or 0 |
//
// All but the first of a list are in a hash index too, so nothing here walks a list.
import { RecordTable } from '#system';
import { DedupIndex } from './dedup-index.js';
import { Word, type EntryTable } from './entry-table.js';

const [CONTENT, ACCOUNT, ALIAS_COUNT, NEXT] = [0, 1, 2, 3];
/** Shared content is in no slot. */
const FIRST = Word.slot;

export class Holdings {
  readonly records = new RecordTable(16);

  private index: DedupIndex | undefined;

  constructor(private readonly entries: EntryTable) {}

  get indexBytes(): number {
    return this.index?.sizeBytes ?? 0;
  }

  /** Starts an empty list. */
  begin(content: number): void {
    this.entries.set(content, FIRST, 0);
  }

  aliasCount(content: number, accountId: number): number {
    const record = this.find(content, accountId);
    return record && this.records.get(record, ALIAS_COUNT);
  }

  /** The id of one of the accounts that hold the content. */
  anyHolder(content: number): number {
    return this.records.get(this.entries.get(content, FIRST), ACCOUNT);
  }

  hasOneAlias(content: number): boolean {
    const first = this.entries.get(content, FIRST);
    return this.records.get(first, NEXT) === 0 && this.records.get(first, ALIAS_COUNT) === 1;
  }

  /** Counts an alias, and tells whether it is the account's first. */
  add(content: number, accountId: number): boolean {
    const record = this.find(content, accountId) || this.insert(content, accountId);
    const count = this.records.get(record, ALIAS_COUNT) + 1;
    this.records.set(record, ALIAS_COUNT, count);
    return count === 1;
  }

  /** Counts an alias less, and tells whether it was the account's last. */
  remove(content: number, accountId: number): boolean {
    const record = this.find(content, accountId);
    const count = this.records.get(record, ALIAS_COUNT) - 1;
    this.records.set(record, ALIAS_COUNT, count);
    if (count === 0) this.delete(content, record);
    return count === 0;
  }

  private find(content: number, accountId: number): number {
    const { records } = this;
    const first = this.entries.get(content, FIRST);
    if (first === 0 || records.get(first, ACCOUNT) === accountId) return first;
    const isWanted = (record: number): boolean =>
      records.get(record, CONTENT) === content && records.get(record, ACCOUNT) === accountId;
    return this.index?.find(hashOf(content, accountId), isWanted) ?? 0;
  }

  private insert(content: number, accountId: number): number {
    const { records } = this;
    const first = this.entries.get(content, FIRST);
    const record = records.allocateZeroed();
    records.set(record, CONTENT, content);
    records.set(record, ACCOUNT, accountId);
    if (first === 0) this.entries.set(content, FIRST, record);
    else {
      records.set(record, NEXT, records.get(first, NEXT));
      records.set(first, NEXT, record);
      this.index ??= new DedupIndex((id) => hashOf(records.get(id, CONTENT), records.get(id, ACCOUNT)), Infinity);
      this.index.add(record);
    }
    return record;
  }

  /** A record does not know the one before it. So the list's second moves into its place, and that one is unlinked. */
  private delete(content: number, record: number): void {
    const { records, index } = this;
    const first = this.entries.get(content, FIRST);
    const second = records.get(first, NEXT);
    if (!index || second === 0) return records.free(first);
    index.delete(second);
    if (record !== second) {
      if (record !== first) index.delete(record);
      for (const word of [ACCOUNT, ALIAS_COUNT]) records.set(record, word, records.get(second, word));
      if (record !== first) index.add(record);
    }
    records.set(first, NEXT, records.get(second, NEXT));
    records.free(second);
  }
}

function hashOf(content: number, accountId: number): number {
  const mixed = Math.imul(content, 0x9e3779b1) ^ Math.imul(accountId, 0x2c1b3c6d);
  const spread = Math.imul(mixed ^ (mixed >>> 15), 0x9e3779b1);
  return (spread ^ (spread >>> 16)) >>> 0;
}
