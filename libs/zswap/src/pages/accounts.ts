import { Bitmap } from '#system';
import type { Catalog } from '../catalog.js';
import { Cgroup } from '../cgroups/cgroup.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import { SharedUsage, type DeviceUsage } from './device-usage.js';
import type { EntryTable } from './entry-table.js';
import { Lru } from './lru.js';

/** Pages by how they are kept. `huge`, `hopeless`, `squeezed` and `encrypted` are parts of the others. */
export class PageTally {
  sameFilled = 0;
  hot = 0;
  cold = 0;
  shared = 0;
  backed = 0;
  huge = 0;
  hopeless = 0;
  /** Hot pages that pressure has recompressed. Users see them as cold. */
  squeezed = 0;
  /** Backed pages whose records are. */
  encrypted = 0;

  get inRam(): number {
    return this.sameFilled + this.hot + this.cold + this.shared;
  }

  add(other: PageTally): this {
    this.sameFilled += other.sameFilled;
    this.hot += other.hot;
    this.cold += other.cold;
    this.shared += other.shared;
    this.backed += other.backed;
    this.huge += other.huge;
    this.hopeless += other.hopeless;
    this.squeezed += other.squeezed;
    this.encrypted += other.encrypted;
    return this;
  }
}

/**
 * What one cgroup holds on one device. Each account has its own LRU, so that writeback never walks pages whose device
 * has nowhere to put them. An account without a device has the shared content that its `holder` pays for.
 */
export class Account {
  readonly tally = new PageTally();
  chargedBytes = 0;
  /** The same as the driver rounds it up. */
  footprintBytes = 0;
  /** The account whose holder this one is. */
  sharing: Account | undefined;
  /** Goes into its pages' hashes in the deduplication index. It must stay the same when an heir takes the account. */
  readonly salt: number;

  private readonly payer: DeviceUsage | undefined;

  constructor(
    readonly id: number,
    public cgroup: Cgroup,
    readonly device: DeviceUsage | undefined,
    readonly lru: Lru,
    readonly holder?: Account,
  ) {
    this.salt = cgroup.serial;
    this.payer = device ?? holder?.device;
  }

  get isEmpty(): boolean {
    return this.chargedBytes === 0 && this.tally.inRam + this.tally.backed === 0;
  }

  isWithin(scope: Scope): boolean {
    return scope instanceof Cgroup ? this.cgroup.isWithin(scope) : this.device === scope;
  }

  charge(sizeBytes: number, footprintBytes = sizeBytes): void {
    this.chargedBytes += sizeBytes;
    this.footprintBytes += footprintBytes;
    this.cgroup.charge(sizeBytes, footprintBytes);
    this.payer?.charge(sizeBytes, footprintBytes);
  }
}

/** A cgroup's subtree, or a device. The root cgroup stands for the whole pool. */
export type Scope = Cgroup | DeviceUsage;

/** What the catalog says of an account, under `account/ID`. */
export interface AccountNote {
  readonly device?: string;
  readonly cgroup: string;
  readonly holder?: number;
}

/** An empty account may be closed during any `await`. Look it up again afterwards. */
export class Accounts {
  readonly shared = new SharedUsage();

  private readonly byId: (Account | undefined)[] = [];
  private readonly usedIds = new Bitmap();
  /** Those that take new pages. After a cgroup is removed, its heir can have further accounts on a device. */
  private readonly byOwner = new Map<DeviceUsage | undefined, Map<Cgroup, Account>>();
  /** Each account is under its device and under its own cgroup. */
  private readonly byScope = new Map<Scope | undefined, Set<Account>>();

  constructor(
    private readonly entries: EntryTable,
    private readonly catalog?: Catalog,
  ) {}

  list(): Account[] {
    return this.byId.filter((account) => account !== undefined);
  }

  listOf(device: DeviceUsage | undefined): Account[] {
    return [...(this.byScope.get(device) ?? [])];
  }

  /** The scope's accounts that have a device. It costs nothing for those outside. */
  within(scope: Scope): Account[] {
    if (!(scope instanceof Cgroup)) return this.listOf(scope);
    const found = [];
    for (const cgroup of scope.subtree()) {
      for (const account of this.byScope.get(cgroup) ?? []) if (account.device) found.push(account);
    }
    return found;
  }

  tallyOf(device: DeviceUsage | undefined): PageTally {
    return this.listOf(device).reduce((total, { tally }) => total.add(tally), new PageTally());
  }

  get(id: number): Account {
    return this.byId[id] as Account;
  }

  of(entry: number): Account {
    return this.get(this.entries.accountId(entry));
  }

  open(device: DeviceUsage, cgroup: Cgroup): Account {
    return this.byOwner.get(device)?.get(cgroup) ?? this.create(device, cgroup);
  }

  /** The account for the shared content that this one pays for, unless there is no room for another account. */
  openSharing(holder: Account): Account | undefined {
    if (holder.sharing || this.usedIds.firstGap() >= LIMITS.accounts) return holder.sharing;
    return unlessFaulty(() => this.create(undefined, holder.cgroup, holder));
  }

  /** Opens an account under the id that it had in the last process. */
  adopt(id: number, device: DeviceUsage | undefined, cgroup: Cgroup, holder?: Account): Account {
    while (this.byId.length < id) this.byId.push(undefined);
    const account = (this.byId[id] = new Account(id, cgroup, device, new Lru(this.entries), holder));
    this.usedIds.add(id);
    for (const scope of [device, cgroup]) this.enter(scope, account);
    if (holder) holder.sharing = account;
    if (device) this.byOwner.set(device, (this.byOwner.get(device) ?? new Map<Cgroup, Account>()).set(cgroup, account));
    return account;
  }

  /** Hands a removed cgroup's pages to its heir, whose charge has included them all along. */
  bequeath(cgroup: Cgroup): void {
    for (const account of this.byScope.get(cgroup) ?? []) {
      this.retire(account);
      account.cgroup = cgroup.heir;
      this.enter(account.cgroup, account);
      // Without the note, a recovery only brings the cgroup back.
      unlessFaulty(() => this.note(account.id, account.device, account.cgroup, account.holder));
    }
    this.byScope.delete(cgroup);
  }

  closeEmpty(): void {
    for (const account of this.byId) if (account?.isEmpty) this.close(account);
  }

  /** Makes an account that takes the new pages of its device and cgroup, also if they have one already. */
  create(device: DeviceUsage | undefined, cgroup: Cgroup, holder?: Account): Account {
    const id = this.usedIds.firstGap();
    if (id >= LIMITS.accounts) {
      throw new ZswapError('limit_exceeded', `At most ${LIMITS.accounts} pairs of device and cgroup can hold pages`);
    }
    this.note(id, device, cgroup, holder);
    return this.adopt(id, device, cgroup, holder);
  }

  private close(account: Account): void {
    this.retire(account);
    this.byId[account.id] = undefined;
    this.usedIds.delete(account.id);
    if (account.holder?.sharing === account) account.holder.sharing = undefined;
    for (const scope of [account.device, account.cgroup]) {
      const members = this.byScope.get(scope);
      if (members?.delete(account) && members.size === 0) this.byScope.delete(scope);
    }
  }

  private enter(scope: Scope | undefined, account: Account): void {
    this.byScope.set(scope, (this.byScope.get(scope) ?? new Set<Account>()).add(account));
  }

  /** From now on the account takes no new pages. */
  private retire(account: Account): void {
    const siblings = this.byOwner.get(account.device);
    if (siblings?.get(account.cgroup) === account) siblings.delete(account.cgroup);
    if (siblings?.size === 0) this.byOwner.delete(account.device);
  }

  private note(id: number, device: DeviceUsage | undefined, cgroup: Cgroup, holder: Account | undefined): void {
    const note: AccountNote = { device: device?.deviceName, cgroup: cgroup.path, holder: holder?.id };
    this.catalog?.set(`account/${id}`, note);
  }
}
