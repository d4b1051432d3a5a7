import { Bitmap, grown, PAGE_SIZE, type OpenFile } from '#system';
import type { SaveCipher } from '../cipher/save-cipher.js';
import type { PackedPage } from '../codecs/packed-page.js';
import type { BackingLink } from '../devices/backing-link.js';
import type { DeviceParts } from '../devices/device-parts.js';
import type { ImageWriter } from '../devices/image-writer.js';
import { unlessFaulty } from '../errors.js';
import type { Log } from '../log.js';
import type { Account } from '../pages/accounts.js';
import { NO_SHELF, SHELVES } from '../pages/dictionaries.js';
import { Flag, Kind, Word } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import { BlockWriter } from './block-writer.js';
import { DAMAGED, HeadFlag, PIECE_BYTES, RecordType, USE_FLAGS, type SnapshotHeader } from './format.js';

/** Writes out one device, on which nothing else is going on. */
export class SnapshotSaver {
  private readonly writer: BlockWriter;
  private readonly accounts: Account[];
  private readonly positions: Map<Account, number>;
  private readonly savedGroups = new Bitmap();
  private readonly savedDictionaries = new Set<unknown>();
  /** By shared content: the alias on this device that is saved with the bytes. The others are saved as its twins. */
  private bearers = new Uint32Array(0);
  /** The shared content whose bytes are in the file. */
  private readonly savedContents = new Bitmap();
  private readonly page = new Uint8Array(PAGE_SIZE);
  private readonly nowTick: number;
  private damagedPages = 0;

  constructor(
    private readonly tables: PageTables,
    private readonly device: DeviceParts,
    private readonly log: Log,
    file: OpenFile,
    cipher: SaveCipher | undefined,
  ) {
    this.writer = new BlockWriter(file, cipher);
    this.accounts = tables.accounts.listOf(device.usage).filter(({ tally }) => tally.inRam + tally.backed > 0);
    this.positions = new Map(this.accounts.map((account, position) => [account, position]));
    this.nowTick = tables.entries.nowTick();
  }

  /** With `backing`, the pages in the backing store stay there. Without, they are copied into the file. */
  async save(backing: SnapshotHeader['backing']): Promise<void> {
    const { link } = this.device;
    await (link?.image ? this.saveUnwritten(link.image) : this.savePages(link, backing));
    await this.writer.number(RecordType.end, 1).writeBlock();
    if (this.damagedPages === 0) return;
    const pages = `${this.damagedPages} pages of ${this.device.name}`;
    this.log('error', `${pages} could not be read from RAM; after the restart they give errors until rewritten`);
  }

  /** An image may be changed by others before the next start, so only what could not be written to it is saved. */
  private async saveUnwritten(image: ImageWriter): Promise<void> {
    const { writer, page } = this;
    const { entries, pages } = this.tables;
    const { dirty, erased, suspect } = image;
    await this.writeHeader({ hasPages: dirty.size + erased.size + suspect.size > 0, image: image.path });
    for (const slot of dirty) {
      const entry = this.device.slots.index.get(slot);
      if (entries.kind(entry) === Kind.sameFilled) this.putSameFilled(entry);
      else if (this.savedContents.has(entries.contentOf(entry))) this.putTwin(entry);
      else {
        const isRead = unlessFaulty(() => (image.readDirty(slot, page), true));
        this.putPacked(entry, isRead ? pages.compress(page) : DAMAGED);
      }
      if (writer.isFull) await writer.writeBlock();
    }
    for (const slot of suspect) {
      this.putBacked(this.device.slots.index.get(slot));
      if (writer.isFull) await writer.writeBlock();
    }
    for (const slot of erased) {
      if (writer.number(RecordType.erased, 1).number(slot, 4).isFull) await writer.writeBlock();
    }
  }

  private async savePages(link: BackingLink | undefined, backing: SnapshotHeader['backing']): Promise<void> {
    const { writer } = this;
    const { entries } = this.tables;
    const { index } = this.device.slots;
    await this.writeHeader({ hasPages: this.accounts.length > 0, backing });
    for (const account of this.accounts) await this.saveDictionaries(account);
    this.findBearers();
    for (const account of this.accounts) {
      for (const entry of account.lru) {
        this.putPooled(entry);
        if (writer.isFull) await writer.writeBlock();
      }
    }
    for (let slot = index.next(0); slot < Infinity; slot = index.next(slot + 1)) {
      const entry = index.get(slot);
      if (entries.kind(entry) === Kind.sameFilled) this.putSameFilled(entry);
      else if (entries.isBacked(entry) && backing) this.putBacked(entry);
      else if (entries.isBacked(entry) && link) await this.putCopyOfBacked(entry, link);
      if (writer.isFull) await writer.writeBlock();
    }
  }

  /** One that cannot be read is left out, and its pages are saved as damaged. */
  private async saveDictionaries(account: Account): Promise<void> {
    const { dictionaries } = this.tables;
    const inUse = SHELVES.flatMap((shelf) => dictionaries.on(account, shelf) ?? []).filter(({ home }) => home);
    for (const dictionary of inUse.sort((a, b) => a.facts.generation - b.facts.generation)) {
      const bytes = unlessFaulty(() => dictionaries.load(dictionary))?.bytes;
      if (!bytes) continue;
      this.savedDictionaries.add(dictionary);
      this.writer.number(RecordType.dictionary, 1).number(this.positions.get(account) as number, 2);
      this.writer.number(dictionary.shelf, 1).number(Math.ceil(bytes.length / PIECE_BYTES), 1);
      for (let at = 0; at < bytes.length; at += PIECE_BYTES) this.writer.bytes(bytes.subarray(at, at + PIECE_BYTES));
      await this.writer.writeBlock();
    }
  }

  private lacksDictionary(account: Account, shelf: number): boolean {
    return shelf !== NO_SHELF && !this.savedDictionaries.has(this.tables.dictionaries.on(account, shelf));
  }

  /** A group is written with all its pages at once, so their bearers must be known before their turn. */
  private findBearers(): void {
    const { entries } = this.tables;
    for (const { lru, tally } of this.accounts) {
      if (tally.shared === 0) continue;
      for (const entry of lru) {
        if (entries.kind(entry) === Kind.alias && !this.bearers[entries.reference(entry)]) this.makeBearer(entry);
      }
    }
  }

  private makeBearer(alias: number): void {
    const content = this.tables.entries.reference(alias);
    this.bearers = grown(this.bearers, content + 1);
    this.bearers[content] = alias;
  }

  /** The page of this device that is saved with the content's bytes, or 0 if the device has none. */
  private bearerOf(content: number): number {
    return this.tables.accounts.of(content).device === this.device.usage ? content : (this.bearers[content] ?? 0);
  }

  private putPooled(entry: number): void {
    const { entries, pages } = this.tables;
    const content = entries.contentOf(entry);
    if (entry !== this.bearerOf(content)) this.putTwin(entry);
    else if (entries.kind(content) === Kind.grouped && this.takesGroup(entries.reference(content))) {
      this.putGroup(entries.reference(content));
    } else if (entries.isSqueezed(content)) this.putSqueezed(entry, content);
    else this.putPacked(entry, unlessFaulty(() => pages.pack(entry)) ?? DAMAGED);
  }

  private putSqueezed(entry: number, content: number): void {
    const { entries, accounts, contents, pages } = this.tables;
    const shelf = contents.shelfOf(content);
    const data = unlessFaulty(() => (pages.read(entry, this.page), contents.storedBytes(content)));
    if (!data || this.lacksDictionary(accounts.of(content), shelf)) return this.putPacked(entry, DAMAGED);
    this.writer.number(RecordType.squeezed, 1);
    this.putHead(entry).number(shelf, 1).number(entries.encoding(content), 1).bytes(data);
    this.noteSaved(entry);
  }

  /** A device that only shares some of a group's pages saves those alone: the rest is other devices' data. */
  private takesGroup(group: number): boolean {
    const members = this.tables.groups.members(group);
    const isOwn = (member: number): boolean => this.bearerOf(member) === member;
    return members.some(isOwn) || members.every((member) => this.bearerOf(member) !== 0);
  }

  private writeHeader(header: Omit<SnapshotHeader, 'cgroups' | 'budget'>): Promise<void> {
    const cgroups = this.accounts.map(({ cgroup }) => cgroup.path);
    return this.writer.writeHeader({ ...header, cgroups, budget: this.device.budget.memento });
  }

  private putSameFilled(entry: number): void {
    const { entries } = this.tables;
    this.writer.number(RecordType.sameFilled, 1);
    this.putHead(entry).number(entries.get(entry, Word.fillLow), 4).number(entries.get(entry, Word.fillHigh), 4);
  }

  private putPacked(entry: number, page: PackedPage): void {
    const { entries } = this.tables;
    const { data, encoding } = page;
    if (page === DAMAGED) this.damagedPages++;
    const isRepacked = entries.kind(entries.contentOf(entry)) === Kind.grouped;
    this.writer.number(RecordType.packed, 1);
    this.putHead(entry, isRepacked).number(encoding, 1).bytes(data);
    this.noteSaved(entry);
  }

  private noteSaved(entry: number): void {
    const { entries } = this.tables;
    if (entries.kind(entry) !== Kind.alias) return;
    this.makeBearer(entry);
    this.savedContents.add(entries.reference(entry));
  }

  private putTwin(alias: number): void {
    const { entries } = this.tables;
    this.writer.number(RecordType.twin, 1);
    this.putHead(alias).number(entries.get(this.bearers[entries.reference(alias)], Word.slot), 4);
  }

  private putBacked(entry: number): void {
    const { entries } = this.tables;
    const serial = entries.serial(entry);
    this.writer.number(serial ? RecordType.encrypted : RecordType.backed, 1);
    this.putHead(entry).number(entries.encoding(entry), 1).number(entries.length(entry), 2);
    this.writer.number(entries.reference(entry), 6);
    if (serial) this.writer.number(serial.low, 4).number(serial.high, 4);
  }

  private async putCopyOfBacked(entry: number, link: BackingLink): Promise<void> {
    const { entries } = this.tables;
    const [record] = await link.health.watch(() => link.store.read([link.placementOf(entry)]));
    const data = link.packedIn(record, entries.get(entry, Word.slot), entries.serial(entry));
    this.putPacked(entry, data ? { data, encoding: entries.encoding(entry) } : DAMAGED);
  }

  private putGroup(group: number): void {
    const { groups, entries } = this.tables;
    if (this.savedGroups.has(group)) return;
    this.savedGroups.add(group);
    const members = groups
      .members(group)
      .map((member) => this.bearerOf(member))
      .filter((entry) => entry !== 0);
    const image = unlessFaulty(() => groups.image(group));
    const [account, shelf] = [groups.account(group), groups.shelf(group)];
    if (!image || this.lacksDictionary(account, shelf))
      return members.forEach((entry) => this.putPacked(entry, DAMAGED));

    if (shelf === NO_SHELF) this.writer.number(RecordType.group, 1);
    else
      this.writer
        .number(RecordType.shelvedGroup, 1)
        .number(this.positions.get(account) as number, 2)
        .number(shelf, 1);
    this.writer.number(image.encoding, 1).number(image.filter, 1);
    this.writer.number(image.pageCount, 1).bytes(image.data).number(members.length, 1);
    for (const entry of members) {
      this.writer.number(entries.length(entries.contentOf(entry)), 1);
      this.putHead(entry);
    }
  }

  /** A page that `isRepacked` was taken out of its group and given to the pool's compressor, so it is hot again. */
  private putHead(entry: number, isRepacked = false): BlockWriter {
    const { entries } = this.tables;
    const content = entries.contentOf(entry);
    let flags = isRepacked ? 0 : entries.priority(content) << HeadFlag.priorityShift;
    if (entries.has(content, Flag.hopeless)) flags |= HeadFlag.hopeless;
    for (const [flag, bit] of USE_FLAGS) if (entries.has(entry, flag)) flags |= bit;
    return this.writer
      .number(entries.get(entry, Word.slot), 4)
      .number(this.positionOf(entry), 2)
      .number(entries.get(entry, Word.checksum), 4)
      .number(Math.floor(entries.ageSeconds(entry, this.nowTick)), 4)
      .number(flags, 1);
  }

  private positionOf(entry: number): number {
    return this.positions.get(this.tables.accounts.of(entry)) as number;
  }
}
