// Counts everything in the cache again, starting from the slots, and compares that with the cache's own books.
import { PAGE_SIZE } from '#system';
import type { Core } from '../../libs/zswap/src/api/core.js';
import { PageTally, type Account, type Scope } from '../../libs/zswap/src/pages/accounts.js';
import { NO_SHELF, type ShelvedDictionary } from '../../libs/zswap/src/pages/dictionaries.js';
import { Flag, Kind, Word } from '../../libs/zswap/src/pages/entry-table.js';
import type { Client } from './client.js';
import type { Machine } from './machine.js';
import { PackedMedium } from './packed-medium.js';
import type { World } from './world.js';

class Books {
  readonly tally = new PageTally();
  chargedBytes = 0;
  footprintBytes = 0;
  heldBytes = 0;
  lruCount = 0;
}

class Recount {
  readonly books = new Map<Account, Books>();
  /** By shared content: how many aliases each account has. */
  readonly holders = new Map<number, Map<number, number>>();
  readonly memberCounts = new Map<number, number>();
  readonly userCounts = new Map<ShelvedDictionary, number>();
  entryCount = 0;
  objectCount = 0;

  constructor(
    private readonly world: World,
    private readonly core: Core,
  ) {}

  of(account: Account): Books {
    if (!this.books.has(account)) this.books.set(account, new Books());
    return this.books.get(account) as Books;
  }

  countDevice({ device, medium, name }: Audited['clients'][number]): void {
    const { entries, accounts } = this.core;
    const { slots, usage } = device.parts;
    let [backedCount, aliasBytes] = [0, 0];
    for (let slot = slots.index.next(0); slot < Infinity; slot = slots.index.next(slot + 1)) {
      const entry = slots.index.get(slot);
      const isOwn =
        entries.records.has(entry) && entries.get(entry, Word.slot) === slot && accounts.of(entry).device === usage;
      this.world.check(isOwn, () => `Slot ${slot} of ${name} has an entry that is not its own`);
      if (entries.isInPool(entry)) this.of(accounts.of(entry)).lruCount++;
      if (entries.kind(entry) === Kind.backed) backedCount++;
      if (entries.kind(entry) === Kind.alias) aliasBytes += entries.length(entry);
      this.countEntry(entry);
    }
    same(this.world, `the weight of ${name}'s aliases`, usage.aliasBytes, aliasBytes);
    if (medium instanceof PackedMedium) same(this.world, 'backing records', medium.records.size, backedCount);
  }

  countEntry(entry: number): void {
    const { entries, accounts, groups, pools } = this.core;
    const books = this.of(accounts.of(entry));
    const [kind, reference, length] = [entries.kind(entry), entries.reference(entry), entries.length(entry)];
    this.entryCount++;
    if (kind === Kind.sameFilled) books.tally.sameFilled++;
    else if (kind === Kind.backed) {
      books.tally.backed++;
      if (entries.isEncrypted(entry)) books.tally.encrypted++;
    } else if (kind === Kind.alias) {
      books.tally.shared++;
      if (!this.holders.has(reference)) this.countEntry(reference);
      this.holders.set(reference, this.holders.get(reference) ?? new Map());
      if (increase(this.holders.get(reference), accounts.of(entry).id) === 1) books.heldBytes += length;
    } else if (kind === Kind.grouped) {
      books.tally.cold++;
      this.world.check(groups.memberAt(reference, length) === entry, 'A group does not know its page');
      if (increase(this.memberCounts, reference) === 1) this.countGroup(reference);
    } else {
      books.tally[entries.priority(entry) > 0 ? 'cold' : 'hot']++;
      if (entries.isSqueezed(entry) && entries.priority(entry) === 0) books.tally.squeezed++;
      this.countUser(accounts.of(entry), this.core.contents.shelfOf(entry));
      if (length === PAGE_SIZE) books.tally.huge++;
      if (entries.has(entry, Flag.hopeless)) books.tally.hopeless++;
      books.chargedBytes += length;
      books.footprintBytes += pools.footprint(entries.poolId(entry), length);
      this.objectCount++;
    }
  }

  private countGroup(group: number): void {
    const { groups, accounts, pools } = this.core;
    const payer = groups.account(group);
    this.world.check(
      groups.members(group).some((entry) => accounts.of(entry) === payer),
      'A group is charged to a stranger',
    );
    this.of(payer).chargedBytes += groups.length(group);
    this.of(payer).footprintBytes += pools.footprint(groups.poolId(group), groups.length(group));
    this.objectCount++;
    this.countUser(payer, groups.shelf(group));
    const isOneTenant = groups.members(group).every((entry) => accounts.of(entry) === payer);
    this.world.check(isOneTenant || groups.shelf(group) === NO_SHELF, 'A dictionary serves another tenant');
  }

  private countUser(account: Account, shelf: number): void {
    if (shelf === NO_SHELF) return;
    const dictionary = this.core.dictionaries.on(account, shelf);
    this.world.check(dictionary?.home && account.device, "A page lacks its dictionary, or has another tenant's");
    if (increase(this.userCounts, dictionary) > 1) return;
    this.of(account).chargedBytes += dictionary.facts.length;
    this.of(account).footprintBytes += dictionary.facts.length;
    this.objectCount++;
    this.world.reach(`dictionary on shelf ${shelf}`);
  }
}

type Audited = Pick<Machine, 'world' | 'cache'> & { clients: Pick<Client, 'device' | 'medium' | 'name'>[] };

export function audit({ world, cache: { core }, clients }: Audited): void {
  const { entries, groups, pools } = core;
  const recount = new Recount(world, core);
  for (const client of clients) recount.countDevice(client);
  auditAccounts(world, core, recount);

  entries.records.forEachReadable((entry) => {
    if (entries.records.has(entry) && entries.kind(entry) >= Kind.ledger) recount.entryCount++;
  });
  same(world, 'entries', entries.records.count, recount.entryCount);
  auditSharing(world, core, recount);
  same(world, 'dictionaries', core.dictionaries.stored.size, recount.userCounts.size);
  for (const [dictionary, count] of recount.userCounts)
    same(world, "a dictionary's users", dictionary.userCount, count);
  same(world, 'groups', groups.records.count, recount.memberCounts.size);
  for (const [group, count] of recount.memberCounts)
    same(world, "a group's live pages", groups.liveCount(group), count);
  same(
    world,
    'dead pages',
    groups.deadPages,
    sum(recount.memberCounts, ([group, count]) => groups.pageCount(group) - count),
  );
  same(
    world,
    'objects',
    sum(pools.all, (pool) => pool.referenceCount),
    recount.objectCount,
  );
  same(world, "the pools' bytes", pools.storedBytes, core.cgroups.root.chargedBytes);
  const deviceBytes = sum(clients, ({ device }) => device.parts.usage.chargedBytes);
  same(world, "the devices' bytes", deviceBytes, pools.storedBytes);
  for (const pool of pools.all) {
    world.check(pool === pools.current || pool.referenceCount > 0, 'A drained pool is still there');
    pool.driver.check();
  }
  world.reach('groups with dead pages', Number(groups.deadPages > 0));
}

/** For a cache whose devices have all been emptied. */
export function auditEmpty(machine: Machine): void {
  const { world, cache } = machine;
  const { entries, indexNodes, accounts, pools, dedup } = cache.core;
  audit(machine);
  const leftovers = {
    entries: entries.records.count,
    'index nodes': indexNodes.count,
    accounts: accounts.list().length,
    'pool bytes': pools.usedBytes,
    'pages outside the pool':
      pools.current.recipe.driver.type === 'faulty'
        ? pools.allocator.pageCount
        : pools.allocator.pageCount - pools.totalBytes / PAGE_SIZE,
    'shared bytes': accounts.shared.aliasBytes + dedup.contentBytes,
    'pages in the image': sum(machine.clients, ({ image }) => image?.usedSlots().length ?? 0),
    'waiting requests': sum(machine.clients, ({ device }) => device.stats().waitingRequests),
  };
  for (const [name, count] of Object.entries(leftovers)) same(world, `leftover ${name}`, count, 0);
}

function auditSharing(world: World, { accounts, dedup: { holdings } }: Core, { holders }: Recount): void {
  for (const [content, counts] of holders) {
    world.check(sum(counts.values(), (count) => count) >= 2, 'Content is shared by one page');
    world.check(counts.has(accounts.of(content).holder?.id), 'Shared content is charged to a stranger');
    for (const [id, count] of counts) same(world, "a holder's aliases", holdings.aliasCount(content, id), count);
  }
  same(
    world,
    'holdings',
    holdings.records.count,
    sum(holders.values(), (counts) => counts.size),
  );
}

function auditAccounts(world: World, { accounts, cgroups, devices }: Core, recount: Recount): void {
  const all = accounts.list();
  for (const account of all) {
    const { tally, chargedBytes, footprintBytes, lruCount } = recount.of(account);
    same(world, 'a tally', JSON.stringify(account.tally), JSON.stringify(tally));
    same(world, `a charge of ${account.cgroup.path}`, account.chargedBytes, chargedBytes);
    same(world, `a footprint of ${account.cgroup.path}`, account.footprintBytes, footprintBytes);
    let linkCount = 0;
    for (const entry of account.lru)
      world.check(accounts.of(entry) === account && ++linkCount <= lruCount, 'An LRU is broken');
    same(world, "an LRU's length", linkCount, lruCount);
  }
  const auditScope = (name: string, scope: Scope, payers: Account[]) => {
    for (const figure of ['chargedBytes', 'footprintBytes'])
      same(
        world,
        `${figure} of ${name}`,
        scope[figure],
        sum(payers, (account) => account[figure]),
      );
    const idsOf = (members: Account[]) => String(members.map(({ id }) => id).sort());
    same(world, `the accounts of ${name}`, idsOf(accounts.within(scope)), idsOf(payers.filter(({ device }) => device)));
  };
  for (const cgroup of cgroups.list())
    auditScope(
      cgroup.path,
      cgroup,
      all.filter((account) => account.cgroup.isWithin(cgroup)),
    );
  for (const { name, usage } of devices.values()) {
    const payers = all.filter((account) => (account.holder ?? account).device === usage);
    auditScope(name, usage, payers);
    same(
      world,
      `the content that ${name} shares`,
      usage.heldBytes,
      sum(payers, (account) => recount.of(account).heldBytes),
    );
  }
}

function same(world: World, what: string, booked: unknown, counted: unknown): void {
  world.check(booked === counted, () => `For ${what}, the cache has ${booked} where ${counted} is right`);
}

function sum<T>(items: Iterable<T>, valueOf: (item: T) => number): number {
  return [...items].reduce((total, item) => total + valueOf(item), 0);
}

function increase<Key>(counts: Map<Key, number>, key: Key): number {
  return counts.set(key, (counts.get(key) ?? 0) + 1).get(key) as number;
}
