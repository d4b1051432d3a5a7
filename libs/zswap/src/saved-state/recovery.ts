// Recovery writes only what it could work out again, so a kill in the middle of it harms nothing.
import { endianness } from 'node:os';
import { Bitmap } from '#system';
import type { AnyDriver } from '#zpool';
import type { Catalog } from '../catalog.js';
import type { CgroupTree } from '../cgroups/cgroup-tree.js';
import { digestOf } from '../devices/ledger.js';
import { unlessFaulty } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { Log } from '../log.js';
import type { Account, AccountNote } from '../pages/accounts.js';
import type { Deduplicator } from '../pages/deduplicator.js';
import { DeviceUsage } from '../pages/device-usage.js';
import { NO_SHELF } from '../pages/dictionaries.js';
import { Flag, Kind, Word } from '../pages/entry-table.js';
import type { PageTables } from '../pages/page-tables.js';
import type { PoolNote, RecoveringPool } from '../pools/pool-set.js';
import { LeftDevice, seedOf, type DeviceNote } from './left-device.js';

const LOW_HALF = endianness() === 'LE' ? 0 : 1;

/** Rebuilds the cache's books from what a killed process left in shared memory. Nothing there is trusted. */
export class Recovery {
  private readonly devices = new Map<string, LeftDevice>();
  private readonly accountNotes = new Map<number, AccountNote | undefined>();
  private readonly poolNotes: (PoolNote | undefined)[];
  private readonly pools = new Map<number, RecoveringPool>();
  private readonly sharedContents = new Bitmap();
  private spoiledPages = 0;

  constructor(
    private readonly tables: PageTables,
    private readonly dedup: Deduplicator,
    private readonly cgroups: CgroupTree,
    private readonly catalog: Catalog,
    private readonly drivers: readonly AnyDriver[],
    private readonly log: Log,
  ) {
    this.poolNotes = Array.from({ length: LIMITS.pools }, (_, id) => catalog.get<PoolNote>(`pool/${id}`));
    for (const name of catalog.namesUnder('device/')) {
      const usage = new DeviceUsage(name, tables.pools, tables.accounts.shared);
      this.devices.set(name, new LeftDevice(catalog.get(`device/${name}`) as DeviceNote, usage));
    }
  }

  /** Returns the devices that were left, by name. */
  run(): Map<string, LeftDevice> {
    const { entries, groups, dictionaries, pools } = this.tables;
    const devices = [...this.devices.values()];
    this.findPublished(devices);
    for (const device of devices) this.judge(device);
    // All of these first, so that no damaged alias can take another page's entry for its content.
    for (const { fate, note, entries: own, trims } of devices) {
      if (fate === 'whole')
        for (const ids of [[note.ledger], own, trims]) for (const id of ids) entries.records.adopt(id);
    }
    for (const device of devices) for (const entry of device.entries) this.adoptPage(entry, device.usage);

    for (const table of [entries.records, groups.records, pools.allocator]) table.dropLeftovers();
    for (let id = 0; id < LIMITS.pools; id++) {
      if (this.pools.has(id)) this.pools.get(id)?.finish();
      else pools.dropTables(id);
    }
    this.chargeRounding();
    dictionaries.dropUnused();
    for (const device of devices) this.settleAndQueue(device.entries);
    if (this.spoiledPages > 0) {
      this.log(
        'error',
        `${this.spoiledPages} pages are damaged in shared memory, and give errors until they are rewritten`,
      );
    }
    return this.devices;
  }

  private findPublished(devices: readonly LeftDevice[]): void {
    const { entries } = this.tables;
    const byLedger = new Map(devices.map((device) => [device.note.ledger, device]));
    entries.records.forEachReadable((entry) => {
      if (!entries.has(entry, Flag.published)) return;
      const isTrim = entries.kind(entry) === Kind.trim;
      const device = isTrim
        ? byLedger.get(entries.reference(entry))
        : this.devices.get(this.accountNote(entries.accountId(entry))?.device ?? '');
      if (!device) entries.lower(entry, Flag.published);
      else if (isTrim) device.trims.push(entry);
      else device.add(entry);
    });
  }

  private judge(device: LeftDevice): void {
    const { entries } = this.tables;
    const { ledger, token } = device.note;
    let digest = seedOf(token);
    for (const ids of [device.entries, device.trims])
      for (const id of ids) digest = (digest + digestOf(entries, id)) | 0;
    const hasLedger = entries.records.isReadable(ledger) && entries.kind(ledger) === Kind.ledger;
    if (!hasLedger || entries.get(ledger, Word.checksum) !== digest >>> 0) device.fate = 'damaged';
    else if (device.entries.some((entry) => this.poolNotes[this.poolIdOf(entry)]?.canRecover === false)) {
      device.fate = 'unrecoverable';
      // Or a second recovery would take the missing entries for damage.
      unlessFaulty(() => this.catalog.set(`device/${device.usage.deviceName}`, null));
    } else return;
    for (const ids of [device.entries, device.trims]) for (const id of ids) entries.lower(id, Flag.published);
    device.clear();
  }

  /** The pool that has the page's bytes, or -1. */
  private poolIdOf(entry: number): number {
    const { entries, groups } = this.tables;
    const content = entries.contentOf(entry);
    const kind = entries.records.isReadable(content) ? entries.kind(content) : Kind.empty;
    if (kind === Kind.object) return entries.poolId(content);
    const group = kind === Kind.grouped ? entries.reference(content) : 0;
    return groups.records.isReadable(group) ? groups.poolId(group) : -1;
  }

  private adoptPage(entry: number, usage: DeviceUsage): void {
    const { entries, contents, pages } = this.tables;
    const kind = entries.kind(entry);
    this.openAccount(entries.accountId(entry), usage);
    const isSound =
      kind === Kind.alias
        ? this.adoptAlias(entry)
        : kind === Kind.sameFilled || kind === Kind.backed || this.adoptBytes(entry);
    if (!isSound) {
      pages.spoil(entry);
      this.spoiledPages++;
    } else if (kind === Kind.object || kind === Kind.grouped) this.dedup.offer(entry);
    contents.enter(entry);
  }

  private adoptAlias(alias: number): boolean {
    const { entries, contents } = this.tables;
    const content = entries.reference(alias);
    if (!entries.records.isReadable(content)) return false;
    if (entries.get(content, Word.checksum) !== entries.get(alias, Word.checksum)) return false;
    const isFirst = !this.sharedContents.has(content);
    if (isFirst) {
      const note = this.accountNote(entries.accountId(content));
      if (entries.records.has(content) || !note || note.device !== undefined) return false;
      this.openAccount(entries.accountId(content), undefined);
      if (!this.adoptBytes(content)) return false;
      entries.records.adopt(content);
      this.sharedContents.add(content);
      contents.enter(content);
    }
    this.dedup.adopt(alias, isFirst);
    return true;
  }

  /** Keeps the object or the group that the entry points to. */
  private adoptBytes(entry: number): boolean {
    const { entries, contents, groups, dictionaries, accounts } = this.tables;
    const [reference, length, account] = [entries.reference(entry), entries.length(entry), accounts.of(entry)];
    if (entries.kind(entry) === Kind.object) {
      if (!dictionaries.adopt(account, contents.shelfOf(entry), this.adoptObject)) return false;
      return this.adoptObject(entries.poolId(entry), reference, length);
    }
    if (entries.kind(entry) !== Kind.grouped || !groups.records.isReadable(reference)) return false;
    if (length >= groups.pageCount(reference)) return false;
    if (!groups.records.has(reference)) return groups.adopt(reference, account, this.adoptObject);
    const mayJoin = groups.shelf(reference) === NO_SHELF || groups.account(reference) === account;
    return mayJoin && groups.memberAt(reference, length) === 0;
  }

  private readonly adoptObject = (poolId: number, reference: number, length: number): boolean => {
    const note = this.poolNotes[poolId];
    if (!note?.canRecover) return false;
    if (!this.pools.has(poolId)) {
      const driver = this.drivers.find(({ type, recover }) => type === note.driver && recover);
      if (!driver) throw new Error(`it has pages of the driver ${note.driver}, which is missing or cannot recover now`);
      this.pools.set(
        poolId,
        this.tables.pools.recover(poolId, { driver, driverOptions: note.driverOptions, codec: note.codec }),
      );
    }
    return (this.pools.get(poolId) as RecoveringPool).adopt(reference, length);
  };

  /** The drivers can only now say how they round up what has been charged. */
  private chargeRounding(): void {
    const { entries, groups, accounts, pools } = this.tables;
    const roundingOf = (poolId: number, length: number): number => pools.footprint(poolId, length) - length;
    entries.records.forEachReadable((entry) => {
      if (!entries.records.has(entry) || entries.kind(entry) !== Kind.object) return;
      accounts.of(entry).charge(0, roundingOf(entries.poolId(entry), entries.length(entry)));
    });
    for (let group = 1; group <= groups.highestId; group++) {
      if (groups.records.has(group))
        groups.account(group).charge(0, roundingOf(groups.poolId(group), groups.length(group)));
    }
  }

  /** Puts a device's pages on their LRUs in the order of their last use. */
  private settleAndQueue(ids: Uint32Array): void {
    const { entries, accounts } = this.tables;
    const inPool = ids.filter((entry) => entries.isInPool(entry));
    // Each pair of words is sorted as one number, whose high half is the tick.
    const pairs = new Uint32Array(2 * inPool.length);
    inPool.forEach((entry, index) => {
      pairs[2 * index + LOW_HALF] = entry;
      pairs[2 * index + 1 - LOW_HALF] = entries.get(entry, Word.accessTick);
    });
    new BigUint64Array(pairs.buffer).sort();
    for (let index = LOW_HALF; index < pairs.length; index += 2) {
      const entry = pairs[index];
      // The kill may have come between the making of shared content and that of its second alias.
      if (entries.kind(entry) === Kind.alias) this.dedup.settle(entries.reference(entry));
      accounts.of(entry).lru.append(entry);
    }
    for (const entry of ids) entries.resumeFrom(entries.get(entry, Word.accessTick));
  }

  private openAccount(id: number, usage: DeviceUsage | undefined): Account {
    const { accounts } = this.tables;
    if (accounts.get(id)) return accounts.get(id);
    const note = this.accountNote(id);
    return accounts.adopt(id, usage, this.cgroups.ensure(note?.cgroup ?? '/'), this.openHolder(note?.holder));
  }

  /** Content that is left without a holder gets one when it is settled. */
  private openHolder(id: number | undefined): Account | undefined {
    if (id === undefined) return undefined;
    const usage = this.devices.get(this.accountNote(id)?.device ?? '')?.usage;
    return usage && this.openAccount(id, usage);
  }

  private accountNote(id: number): AccountNote | undefined {
    if (!this.accountNotes.has(id)) this.accountNotes.set(id, this.catalog.get<AccountNote>(`account/${id}`));
    return this.accountNotes.get(id);
  }
}
