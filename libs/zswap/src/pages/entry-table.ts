// One entry of 32 bytes per stored page, named by its id:
//
//   word 0   slot                                         shared content: the list of its holders
//   word 1   older neighbour on the LRU                   same-filled: the fill's low word; shared content: its weight
//   word 2   younger neighbour on the LRU                 same-filled: the high word; shared content: aliases, XORed
//                                                         backed and encrypted: words 1 and 2 are the record's serial
//   word 3   checksum of the page
//   word 4   reference, bits 0..31
//   word 5   | account 16 | reference, bits 32..47 |
//   word 6   | packing 2 | flags 5 | priority 2 | pool 5 | encoding 2 | kind 3 | length 13 |
//   word 7   time of the last access, in ticks
//
//   kind         reference                 length
//   object       a pool reference          bytes stored
//   grouped      a cold group              position in the group
//   alias        the shared content        weight: the bytes that a copy would take
//   backed       a backing location        bytes stored
//   ledger       in shared memory, one for each device; word 3 is a digest of the device's published entries
//   trim         the device's ledger       a trim that an image lacks; words 0 and 3 are its first slot and its count
//
// Packing is 0 for an object that is only compressed. For a squeezed one it is 1 more than its dictionary's shelf.
//
// A backed entry has the version of its record's encryption in the place of a pool, and 0 there if the record is plain.
//
// Shared content is an entry of kind object or grouped that is in no slot and on no LRU.
import { RecordTable, type Clock, type SharedMemory } from '#system';
import { RECORD_VERSION, type Serial } from '../cipher/record-cipher.js';
import { CommitLog } from './commit-log.js';

export const ENTRY_BYTES = 32;

export const Kind = {
  empty: 0,
  sameFilled: 1,
  object: 2,
  grouped: 3,
  alias: 4,
  backed: 5,
  ledger: 6,
  trim: 7,
} as const;

export const Flag = {
  /** Read since writeback last looked at it. */
  referenced: 1 << 25,
  /** Marked idle, and not read since. */
  idle: 1 << 26,
  /** No codec gains anything on it. */
  hopeless: 1 << 27,
  /** A cold page that was read twice of late, or a backed one that was read. */
  warm: 1 << 28,
  /** In shared memory: the entry is its slot's page, also after a kill. */
  published: 1 << 29,
} as const;

export const Word = {
  slot: 0,
  older: 1,
  younger: 2,
  fillLow: 1,
  fillHigh: 2,
  serialLow: 1,
  serialHigh: 2,
  checksum: 3,
  form: 6,
  accessTick: 7,
} as const;

const [REFERENCE_LOW, REFERENCE_HIGH, FORM] = [4, 5, Word.form];
const PACKING_SHIFT = 30;
const FORM_MASK = ((1 << 25) - 1) | (3 << PACKING_SHIFT);
const TICK_MS = 100;
/** Ticks start well above zero, so that pages from before a restart can keep their age. */
const FIRST_TICK = 2 ** 28;

/** Packs how an entry's content is kept. */
export function formOf(kind: number, length = 0, encoding = 0, poolId = 0, priority = 0): number {
  return length | (kind << 13) | (encoding << 16) | (poolId << 18) | (priority << 23);
}

export function backedForm(length: number, encoding: number, serial: Serial | undefined): number {
  return formOf(Kind.backed, length, encoding, serial ? RECORD_VERSION : 0);
}

/** The form of an object that is squeezed, with the dictionary on this shelf. */
export const squeezedForm = (form: number, shelf: number): number => form | ((shelf + 1) << PACKING_SHIFT);
export const shelfIn = (form: number): number =>
  form >>> PACKING_SHIFT > 1 && kindIn(form) === Kind.object ? (form >>> PACKING_SHIFT) - 1 : 0;
export const withPriority = (form: number, priority: number): number => (form & ~(3 << 23)) | (priority << 23);
export const lengthIn = (form: number): number => form & 0x1fff;
export const kindIn = (form: number): number => (form >>> 13) & 7;
export const poolIdIn = (form: number): number => (form >>> 18) & 31;

export class EntryTable {
  readonly records: RecordTable;
  /** Only in shared memory. */
  readonly commits: CommitLog | undefined;

  private readonly watches: Set<number>[] = [];
  private readonly startMs: number;
  private firstTick = FIRST_TICK;

  constructor(
    private readonly clock: Clock,
    memory?: SharedMemory,
  ) {
    this.records = new RecordTable(ENTRY_BYTES, memory?.table('entries'));
    this.commits = memory && new CommitLog(this.records, memory);
    this.startMs = clock.nowMs();
  }

  nowTick(): number {
    return this.firstTick + Math.floor((this.clock.nowMs() - this.startMs) / TICK_MS);
  }

  /** Lets time go on from where the last process left it. A tick so late that it would soon overflow is damage. */
  resumeFrom(tick: number): void {
    if (tick < 2 ** 32 - FIRST_TICK) this.firstTick = Math.max(this.firstTick, tick);
  }

  create(slot: number, accountId: number, checksum: number, tick: number): number {
    const entry = this.records.allocate();
    const words = this.records.words(entry);
    const at = this.records.wordIndex(entry);
    words[at + Word.slot] = slot;
    words[at + Word.checksum] = checksum;
    words[at + REFERENCE_HIGH] = accountId << 16;
    words[at + FORM] = Kind.empty;
    words[at + Word.accessTick] = tick;
    return entry;
  }

  free(entry: number): void {
    this.records.free(entry);
    for (const watch of this.watches) watch.delete(entry);
  }

  /**
   * Ids are reused, so after an `await` an id may name another page. The task adds the entries that it holds to `alive`,
   * and freeing an entry takes it out. So an entry that is still in `alive` is still the same page.
   */
  async watching<T>(task: (alive: Set<number>) => Promise<T>): Promise<T> {
    const alive = new Set<number>();
    this.watches.push(alive);
    try {
      return await task(alive);
    } finally {
      this.watches.splice(this.watches.indexOf(alive), 1);
    }
  }

  get(entry: number, word: number): number {
    return this.records.get(entry, word);
  }

  set(entry: number, word: number, value: number): void {
    this.records.set(entry, word, value);
  }

  setContent(entry: number, form: number, reference: number): void {
    const words = this.records.words(entry);
    const at = this.records.wordIndex(entry);
    const high = (words[at + REFERENCE_HIGH] & ~0xffff) | (reference / 2 ** 32);
    const formWord = (words[at + FORM] & ~FORM_MASK) | form;
    // Nothing points to an entry that has no content yet.
    if (this.commits && (words[at + FORM] & FORM_MASK) !== Kind.empty) {
      this.commits.add(entry, REFERENCE_LOW, reference);
      this.commits.add(entry, REFERENCE_HIGH, high);
      this.commits.add(entry, FORM, formWord);
      return this.commits.commit();
    }
    words[at + REFERENCE_LOW] = reference;
    words[at + REFERENCE_HIGH] = high;
    words[at + FORM] = formWord;
  }

  reference(entry: number): number {
    const high = this.get(entry, REFERENCE_HIGH) & 0xffff;
    const low = this.get(entry, REFERENCE_LOW);
    // The sum would be a float even where it is small, and V8 would compile the drivers' arithmetic for floats.
    return high === 0 ? low : high * 2 ** 32 + low;
  }

  accountId(entry: number): number {
    return this.get(entry, REFERENCE_HIGH) >>> 16;
  }

  setAccountId(entry: number, accountId: number): void {
    this.set(entry, REFERENCE_HIGH, (accountId << 16) | (this.get(entry, REFERENCE_HIGH) & 0xffff));
  }

  form(entry: number): number {
    return this.get(entry, FORM) & FORM_MASK;
  }

  length(entry: number): number {
    return lengthIn(this.get(entry, FORM));
  }

  kind(entry: number): number {
    return kindIn(this.get(entry, FORM));
  }

  encoding(entry: number): number {
    return (this.get(entry, FORM) >>> 16) & 3;
  }

  poolId(entry: number): number {
    return poolIdIn(this.get(entry, FORM));
  }

  /** 0 for a hot page, and otherwise the priority of the secondary codec that has had its turn. */
  priority(entry: number): number {
    return (this.get(entry, FORM) >>> 23) & 3;
  }

  isSqueezed(entry: number): boolean {
    return this.get(entry, FORM) >>> PACKING_SHIFT !== 0 && this.kind(entry) === Kind.object;
  }

  isRecompressed(entry: number): boolean {
    return this.priority(entry) > 0 || this.isSqueezed(entry);
  }

  /** Whether the entry stands for pool memory, which writeback could free. */
  isInPool(entry: number): boolean {
    const kind = this.kind(entry);
    return kind >= Kind.object && kind <= Kind.alias;
  }

  isBacked(entry: number): boolean {
    return this.kind(entry) === Kind.backed;
  }

  /** Whether a backed entry's record is encrypted. */
  isEncrypted(entry: number): boolean {
    return this.poolId(entry) !== 0;
  }

  /** What a backed entry's record was encrypted with, unless it is plain. */
  serial(entry: number): Serial | undefined {
    if (!this.isEncrypted(entry)) return undefined;
    return { low: this.get(entry, Word.serialLow), high: this.get(entry, Word.serialHigh) };
  }

  /** For an entry that is on no LRU. The serial counts only once the form says so, so it must be set first. */
  setSerial(entry: number, serial: Serial | undefined): void {
    if (!serial) return;
    this.set(entry, Word.serialLow, serial.low);
    this.set(entry, Word.serialHigh, serial.high);
  }

  /** The entry that holds this one's bytes. */
  contentOf(entry: number): number {
    return this.kind(entry) === Kind.alias ? this.reference(entry) : entry;
  }

  has(entry: number, flag: number): boolean {
    return (this.get(entry, FORM) & flag) !== 0;
  }

  raise(entry: number, flags: number): void {
    this.set(entry, FORM, this.get(entry, FORM) | flags);
  }

  lower(entry: number, flags: number): void {
    this.set(entry, FORM, this.get(entry, FORM) & ~flags);
  }

  touch(entry: number, tick: number): void {
    this.set(entry, FORM, (this.get(entry, FORM) & ~Flag.idle) | Flag.referenced);
    this.set(entry, Word.accessTick, tick);
  }

  ageSeconds(entry: number, nowTick: number): number {
    return ((nowTick - this.get(entry, Word.accessTick)) * TICK_MS) / 1000;
  }

  tickAtAge(ageSeconds: number): number {
    return Math.max(0, this.nowTick() - Math.round((ageSeconds * 1000) / TICK_MS));
  }
}
