import { PAGE_SIZE } from '#system';
import type { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import { RECORD_OVERHEAD_BYTES } from '../cipher/record-cipher.js';
import { canDecode } from '../codecs/codecs.js';
import { unpack, type PackedPage } from '../codecs/packed-page.js';
import { FILTERS } from '../codecs/pointer-filter.js';
import { dictionaryEngine } from '../codecs/zstd-dictionaries.js';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import { unlessFaulty } from '../errors.js';
import { MAX_GROUP_PAGES } from '../limits.js';
import type { Account } from '../pages/accounts.js';
import type { Deduplicator } from '../pages/deduplicator.js';
import { NO_SHELF, SHELVES, type ShelvedDictionary } from '../pages/dictionaries.js';
import { formOf, Kind, Word } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import type { BlockReader } from './block-reader.js';
import { DAMAGED, HeadFlag, PIECE_BYTES, RecordType, USE_FLAGS, type SnapshotHeader } from './format.js';

interface Head {
  readonly slot: number;
  /** The cgroup's place in the header. */
  readonly position: number;
  readonly cgroup: Cgroup;
  readonly checksum: number;
  readonly tick: number;
  readonly flags: number;
  readonly priority: number;
}

const NO_ROOM = 'the pool driver has no room for its pages';

/** Throws unless the saved pages belong with the backing store that the device has now. */
export function checkSameBacking(header: SnapshotHeader, link: BackingLink | undefined): void {
  const image = link?.image?.path;
  if (header.hasPages && header.image !== image) {
    const describe = (path?: string): string => (path === undefined ? 'no image' : `the image ${path}`);
    throw new Error(`its pages belong to a device with ${describe(header.image)}, and this one has ${describe(image)}`);
  }
  if (header.backing && header.backing.type !== link?.store.type) {
    throw new Error(
      `some of its pages lie in a backing store of type ${header.backing.type}, which the device lacks now`,
    );
  }
}

/** Fills an empty device from its saved pages, whatever the limits say. Writeback brings it back within them. */
export class SnapshotLoader {
  private readonly cgroups: Cgroup[];
  /** By a cgroup's position and the shelf that they were saved from. They are pinned until all pages are in. */
  private readonly dictionaries = new Map<number, ShelvedDictionary[]>();
  private readonly page = new Uint8Array(PAGE_SIZE);

  constructor(
    private readonly tables: PageTables,
    private readonly dedup: Deduplicator,
    cgroups: CgroupTree,
    private readonly device: DeviceParts,
    private readonly reader: BlockReader,
    private readonly header: SnapshotHeader,
  ) {
    this.cgroups = header.cgroups.map((path) => cgroups.nearest(path));
  }

  async load(): Promise<void> {
    this.device.budget.restore(this.header.budget);
    try {
      do await this.reader.readBlock();
      while (this.tables.pools.beyondBudget(() => this.loadBlock()));
    } finally {
      for (const { account, shelf } of [...this.dictionaries.values()].flat())
        this.tables.dictionaries.release(account, shelf);
    }
    this.reader.expectEnd();
  }

  /** Tells whether more blocks follow. */
  private loadBlock(): boolean {
    while (!this.reader.isBlockDone) {
      const type = this.reader.number(1);
      if (type === RecordType.end) return false;
      else if (type === RecordType.sameFilled) this.loadSameFilled(this.readHead());
      else if (type === RecordType.packed) this.loadPacked(this.readHead());
      else if (type === RecordType.backed) this.loadBacked(this.readHead(), false);
      else if (type === RecordType.encrypted && this.reader.isEncrypted) this.loadBacked(this.readHead(), true);
      else if (type === RecordType.group) this.loadGroup();
      else if (type === RecordType.dictionary) this.loadDictionary(this.readPosition());
      else if (type === RecordType.squeezed) this.loadSqueezed(this.readHead());
      else if (type === RecordType.shelvedGroup) this.loadGroup(this.readDictionary(this.readPosition()));
      else if (type === RecordType.twin) this.loadTwin(this.readHead());
      else if (type === RecordType.erased) this.device.link?.noteChanged(this.readSlot());
      else throw new Error(`it has a record of the unknown type ${type}`);
    }
    return true;
  }

  private loadSameFilled(head: Head): void {
    const [low, high] = [this.reader.number(4), this.reader.number(4)];
    const account = this.device.slots.openAccount(head.cgroup);
    this.enter(head, this.tables.pages.addSameFilled(low, high, head.slot, account, head.tick));
  }

  private loadPacked(head: Head): void {
    this.addPacked(head, { encoding: this.readEncoding(), data: this.reader.bytes(PAGE_SIZE) });
  }

  private addPacked(head: Head, packed: PackedPage): void {
    const { pages, contents, entries } = this.tables;
    const page = this.dedup.mode && unpack(packed, head.checksum, this.page) ? this.page : undefined;
    const entry = pages.addToPool(this.createEntry(head), page, packed, head.priority);
    if (entry < 0) throw new Error(NO_ROOM);
    if (head.flags & HeadFlag.hopeless && entries.kind(entry) === Kind.object) contents.markHopeless(entry);
    this.enter(head, entry);
  }

  private loadDictionary(position: number): void {
    const { reader } = this;
    const { accounts, dictionaries } = this.tables;
    if (!dictionaryEngine()) throw new Error('it has pages with a zstd dictionary, which needs libzstd');
    const shelf = reader.number(1, SHELVES.length + 1);
    const bytes = Buffer.concat(Array.from({ length: reader.number(1) }, () => reader.bytes(PIECE_BYTES)));
    const shelves = this.dictionaries.get(position) ?? [];
    if (shelf === NO_SHELF || shelves[shelf] || bytes.length === 0) throw new Error('a dictionary is out of place');
    // Two saved cgroups may have become one, and each needs shelves of its own.
    const account = shelves.find(Boolean)?.account ?? accounts.create(this.device.usage, this.cgroups[position].heir);
    const dictionary = dictionaries.add(account, bytes);
    if (!dictionary || !dictionaries.pin(dictionary)) throw new Error(NO_ROOM);
    shelves[shelf] = dictionary;
    this.dictionaries.set(position, shelves);
  }

  private loadSqueezed(head: Head): void {
    const { entries, accounts, contents } = this.tables;
    const dictionary = this.readDictionary(head.position);
    const squeezed = { encoding: this.readEncoding(), data: this.reader.bytes(PAGE_SIZE) };
    const entry = this.createEntry(head, dictionary?.account);
    try {
      if (contents.replaceBySqueezed(entry, squeezed, head.priority, dictionary) < 0) throw new Error(NO_ROOM);
    } finally {
      if (entries.kind(entry) === Kind.empty) entries.free(entry);
    }
    accounts.of(entry).lru.append(entry);
    this.enter(head, entry);
    if (this.dedup.mode) this.dedup.merge(entry, this.page);
  }

  private loadTwin(head: Head): void {
    const { entries, accounts, pages } = this.tables;
    const { slots } = this.device;
    const twin = slots.index.get(this.reader.number(4, slots.count));
    if (twin === 0 || !entries.isInPool(twin) || entries.get(twin, Word.checksum) !== head.checksum) {
      throw new Error(`page ${head.slot} is said to equal a page that it does not`);
    }
    // The pages may have been saved under `dedup: global`, and must not go on being shared between cgroups without it.
    const mayShare = this.dedup.mode === 'global' || accounts.of(twin).cgroup === head.cgroup.heir;
    if (mayShare && this.addAlias(head, twin)) return;
    this.addPacked({ ...head, priority: 0 }, unlessFaulty(() => pages.pack(twin)) ?? DAMAGED);
  }

  private addAlias(head: Head, twin: number): boolean {
    const { entries, accounts } = this.tables;
    const entry = this.createEntry(head);
    try {
      if (!this.dedup.shareWith(entry, twin)) return false;
    } finally {
      if (entries.kind(entry) === Kind.empty) entries.free(entry);
    }
    accounts.of(entry).lru.append(entry);
    this.enter(head, entry);
    return true;
  }

  private loadBacked(head: Head, isEncrypted: boolean): void {
    const { link } = this.device;
    const hasStore = link?.image ? this.header.image === link.image.path : this.header.backing;
    if (!link || !hasStore) throw new Error('it has a backed page, but no backing store');
    const encoding = this.readEncoding();
    const placement = {
      slot: head.slot,
      length: this.reader.number(2, PAGE_SIZE + (isEncrypted ? RECORD_OVERHEAD_BYTES : 0) + 1),
      location: this.reader.number(6),
      serial: isEncrypted ? { low: this.reader.number(4), high: this.reader.number(4) } : undefined,
    };
    if (placement.length === 0) throw new Error('a record is empty');
    const entry = link.adopt(placement, encoding, head.checksum, head.cgroup);
    this.tables.entries.set(entry, Word.accessTick, head.tick);
    this.restoreUse(head, entry);
  }

  private loadGroup(dictionary?: ShelvedDictionary): void {
    const { reader } = this;
    const { groups, contents } = this.tables;
    const image = {
      encoding: this.readEncoding(),
      filter: reader.number(1, FILTERS.length + 1),
      pageCount: reader.number(1, MAX_GROUP_PAGES + 1),
      data: reader.bytes(MAX_GROUP_PAGES * PAGE_SIZE),
    };
    let group = 0;
    for (let left = reader.number(1, image.pageCount + 1); left > 0; left--) {
      const position = reader.number(1, image.pageCount);
      const head = this.readHead();
      if (dictionary && !this.dictionaries.get(head.position)?.includes(dictionary)) {
        throw new Error(`page ${head.slot} needs another cgroup's dictionary`);
      }
      const account = dictionary?.account ?? this.device.slots.openAccount(head.cgroup);
      group ||= groups.create(image, account, dictionary);
      if (group < 0) throw new Error(NO_ROOM);
      if (groups.memberAt(group, position) !== 0) throw new Error('two pages claim one place in a group');
      const entry = this.createEntry(head, account);
      contents.attach(entry, formOf(Kind.grouped, position, 0, 0, head.priority), group);
      account.lru.append(entry);
      this.enter(head, entry);
    }
    // Only now, since the group goes with its last page: another device may have brought the same pages back already.
    if (group > 0 && this.dedup.mode) for (const entry of groups.members(group)) this.dedup.merge(entry, this.page);
  }

  private createEntry(
    { slot, cgroup, checksum, tick }: Head,
    account: Account = this.device.slots.openAccount(cgroup),
  ): number {
    return this.tables.entries.create(slot, account.id, checksum, tick);
  }

  private enter(head: Head, entry: number): void {
    this.restoreUse(head, entry);
    this.device.slots.put(head.slot, entry);
  }

  private restoreUse({ flags }: Head, entry: number): void {
    for (const [flag, bit] of USE_FLAGS) if (flags & bit) this.tables.entries.raise(entry, flag);
  }

  private readHead(): Head {
    const { reader } = this;
    const slot = this.readSlot();
    const position = this.readPosition();
    const cgroup = this.cgroups[position];
    const checksum = reader.number(4);
    const tick = this.tables.entries.tickAtAge(reader.number(4));
    const flags = reader.number(1, HeadFlag.bound);
    return { slot, position, cgroup, checksum, tick, flags, priority: (flags >>> HeadFlag.priorityShift) & 3 };
  }

  private readPosition(): number {
    return this.reader.number(2, this.cgroups.length);
  }

  private readDictionary(position: number): ShelvedDictionary | undefined {
    const shelf = this.reader.number(1, SHELVES.length + 1);
    const dictionary = this.dictionaries.get(position)?.[shelf];
    if (shelf !== NO_SHELF && !dictionary) throw new Error('a page needs a dictionary that it does not have');
    return dictionary;
  }

  private readSlot(): number {
    const slot = this.reader.number(4);
    if (slot >= this.device.slots.count)
      throw new Error(`it holds page ${slot}, which lies past the device's new size`);
    if (this.device.slots.index.get(slot) !== 0) throw new Error(`it holds page ${slot} twice`);
    return slot;
  }

  private readEncoding(): number {
    const encoding = this.reader.number(1, 4);
    if (!canDecode(encoding)) throw new Error('it has pages in zstd, which needs libzstd or Node.js 22.15');
    return encoding;
  }
}
