// Who gives pages. The accounts that could give form a tree of parties, and at each fork the one that holds most gives:
//
//   a cgroup   forks into its own pages and its children, so a tenant gains nothing by making children
//   a device   those branches of a fork that lie wholly on one device count as one, so it gains nothing by siblings
//   own pages  of the cgroup's devices, the one with the oldest page gives
//
// Only what could leave RAM counts. Otherwise a tenant would pay for a sibling that has no backing store.
import { Cgroup } from '../cgroups/cgroup.js';
import type { DeviceParts, OpenDevices } from '../devices/device-parts.js';
import { BATCH_PAGES } from '../devices/link-parts.js';
import type { Account, Accounts, Scope } from '../pages/accounts.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import { Word, type EntryTable } from '../pages/entry-table.js';
import type { Jobs } from './jobs.js';

/** Either a fork, or one cgroup's own accounts. */
interface Party {
  sizeBytes: number;
  branches: Party[];
  accounts: Account[];
  /** Set if all its pages are on this one. */
  readonly device: DeviceUsage | undefined;
}

/** Chooses the accounts whose pages are written back. */
export class Victims {
  constructor(
    private readonly jobs: Jobs,
    private readonly devices: OpenDevices,
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
  ) {}

  /** Whether writeback could take any page from the scope now. */
  canGive(scope: Scope): boolean {
    return !this.giversIn(scope).next().done;
  }

  /** One account for each batch, until none can give that is not `exhausted`. */
  *of(scope: Scope, exhausted: ReadonlySet<Account>): Generator<Account, undefined> {
    const mayGive = (account: Account): boolean =>
      !exhausted.has(account) && this.isGiver(account) && account.isWithin(scope);
    for (;;) {
      const givers = [...this.giversIn(scope)].filter(mayGive);
      if (givers.length === 0) return;
      const top = treeOf(givers);
      // Stores go on meanwhile, so the tree is made anew, but only once it has served for a page of each account.
      for (let pagesLeft = givers.length; pagesLeft > 0 && !isSpent(top); pagesLeft -= BATCH_PAGES) {
        const path = heaviestPath(top);
        const own = path[path.length - 1];
        own.accounts = own.accounts.filter(mayGive);
        if (own.accounts.length > 0) yield this.withOldestPage(own.accounts);
        reweigh(path);
      }
    }
  }

  /** For the whole pool it goes by device, which passes over all accounts of those that cannot write at once. */
  private *giversIn(scope: Scope): Generator<Account> {
    const isPool = scope instanceof Cgroup && !scope.parent;
    for (const part of isPool ? this.writingDevices() : [scope]) {
      for (const account of this.accounts.within(part)) if (this.isGiver(account)) yield account;
    }
  }

  private *writingDevices(): Generator<DeviceUsage> {
    for (const device of this.devices.values()) if (this.isWriting(device)) yield device.usage;
  }

  private isWriting(device: DeviceParts | undefined): boolean {
    return device?.link !== undefined && device.link.takesEvictions && !this.jobs.isRunning(device.link);
  }

  private isGiver({ lru, cgroup, device }: Account): boolean {
    return lru.oldest !== 0 && cgroup.mayWriteBack && this.isWriting(this.devices.get(device));
  }

  private withOldestPage(accounts: readonly Account[]): Account {
    const tickOf = ({ lru }: Account): number => this.entries.get(lru.oldest, Word.accessTick);
    return accounts.reduce((oldest, account) => (tickOf(account) < tickOf(oldest) ? account : oldest));
  }
}

function treeOf(givers: readonly Account[]): Party {
  const own = groupBy(givers, ({ cgroup }) => cgroup);
  const cgroups = new Set(own.keys());
  for (const { parent } of cgroups) if (parent) cgroups.add(parent);
  const children = groupBy(cgroups, ({ parent }) => parent);
  const forkAt = (cgroup: Cgroup | undefined): Party => {
    const branches = (children.get(cgroup) ?? []).map(forkAt);
    const accounts = cgroup && own.get(cgroup);
    if (accounts) branches.push({ sizeBytes: sizeOf(accounts), branches: [], accounts, device: soleDevice(accounts) });
    const byDevice = [...groupBy(branches, ({ device }) => device)];
    return forkOf(byDevice.flatMap(([device, parties]) => (device ? forkOf(parties) : parties)));
  };
  return forkAt(undefined);
}

function forkOf(branches: Party[]): Party {
  if (branches.length === 1) return branches[0];
  const sizeBytes = branches.reduce((sum, branch) => sum + branch.sizeBytes, 0);
  return { sizeBytes, branches, accounts: [], device: soleDevice(branches) };
}

function heaviestPath(party: Party): Party[] {
  if (party.branches.length === 0) return [party];
  const heaviest = party.branches.reduce((most, branch) => (branch.sizeBytes > most.sizeBytes ? branch : most));
  return [party, ...heaviestPath(heaviest)];
}

/** Brings the sizes along the path up to date, and cuts off what has nothing more to give. */
function reweigh(path: readonly Party[]): void {
  const own = path[path.length - 1];
  const changeBytes = sizeOf(own.accounts) - own.sizeBytes;
  for (const party of [...path].reverse()) {
    party.sizeBytes += changeBytes;
    if (own.accounts.length === 0) party.branches = party.branches.filter((branch) => !isSpent(branch));
  }
}

function isSpent({ branches, accounts }: Party): boolean {
  return branches.length + accounts.length === 0;
}

function sizeOf(accounts: readonly Account[]): number {
  return accounts.reduce(
    (sum, { footprintBytes, sharing }) => sum + footprintBytes + (sharing?.footprintBytes ?? 0),
    0,
  );
}

function soleDevice(members: readonly (Party | Account)[]): DeviceUsage | undefined {
  return members.every(({ device }) => device === members[0].device) ? members[0].device : undefined;
}

function groupBy<Item, Key>(items: Iterable<Item>, keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const group = groups.get(keyOf(item));
    if (group) group.push(item);
    else groups.set(keyOf(item), [item]);
  }
  return groups;
}
