import type { Catalog } from '../catalog.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import { unlessFaulty, ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { DeviceUsage, SharedUsage } from './device-usage.js';
import type { EntryTable } from './entry-table.js';
import { Lru } from './lru.js';

/** Pages by how they are kept. `huge` and `hopeless` are parts of the others. */
export class PageTally {
  sameFilled = 0;
  hot = 0;
  cold = 0;
  shared = 0;
  backed = 0;
  huge = 0;
  hopeless = 0;

  get inRam(): number {
    return this.sameFilled + this.hot + this.cold + this.shared;
  }

  add(other: PageTally): this {
    for (const name of Object.keys(other) as Exclude<keyof PageTally, 'add' | 'inRam'>[]) this[name] += other[name];
    return this;
  }
}

/**
 * What one cgroup holds on one device. Each account has its own LRU, so that writeback never walks pages whose device
 * has nowhere to put them. An account without a device holds the content that the cgroup's equal pages share.
 */
export class Account {
  readonly tally = new PageTally();
  chargedBytes = 0;
  /** Goes into its pages' hashes in the deduplication index. It must stay the same when an heir takes the account. */
  readonly salt: number;

  constructor(
    readonly id: number,
    public cgroup: Cgroup,
    readonly device: DeviceUsage | undefined,
    readonly lru: Lru,
    private readonly payer: { chargedBytes: number },
  ) {
    this.salt = cgroup.serial;
  }

  get isEmpty(): boolean {
    return this.chargedBytes === 0 && this.tally.inRam + this.tally.backed === 0;
  }

  charge(sizeBytes: number): void {
    this.chargedBytes += sizeBytes;
    this.cgroup.charge(sizeBytes);
    this.payer.chargedBytes += sizeBytes;
  }
}

/** What the catalog says of an account, under `account/ID`. */
export interface AccountNote {
  readonly device?: string;
  readonly cgroup: string;
}

/** An empty account may be closed during any `await`. Look it up again afterwards. */
export class Accounts {
  readonly shared: SharedUsage = { chargedBytes: 0, aliasBytes: 0 };

  private readonly byId: (Account | undefined)[] = [];
  private readonly byOwner = new Map<DeviceUsage | undefined, Map<Cgroup, Account>>();

  constructor(
    private readonly entries: EntryTable,
    private readonly catalog?: Catalog,
  ) {}

  list(): Account[] {
    return this.byId.filter((account) => account !== undefined);
  }

  listOf(device: DeviceUsage | undefined): Account[] {
    return this.byId.filter((account): account is Account => account !== undefined && account.device === device);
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

  open(device: DeviceUsage | undefined, cgroup: Cgroup): Account {
    return this.byOwner.get(device)?.get(cgroup) ?? this.create(device, cgroup);
  }

  /** Opens an account under the id that it had in the last process. */
  adopt(id: number, device: DeviceUsage | undefined, cgroup: Cgroup): Account {
    while (this.byId.length < id) this.byId.push(undefined);
    const account = (this.byId[id] = new Account(id, cgroup, device, new Lru(this.entries), device ?? this.shared));
    this.byOwner.set(device, (this.byOwner.get(device) ?? new Map<Cgroup, Account>()).set(cgroup, account));
    return account;
  }

  /** Hands a removed cgroup's pages to its heir, whose charge has included them all along. */
  bequeath(cgroup: Cgroup): void {
    for (const accounts of this.byOwner.values()) accounts.delete(cgroup);
    for (const account of this.list().filter((other) => other.cgroup === cgroup)) {
      account.cgroup = cgroup.heir;
      // Without the note, a recovery only brings the cgroup back.
      unlessFaulty(() => this.note(account.id, account.device, account.cgroup));
    }
  }

  closeEmpty(): void {
    for (const account of this.list().filter(({ isEmpty }) => isEmpty)) {
      this.byId[account.id] = undefined;
      const siblings = this.byOwner.get(account.device);
      if (siblings?.get(account.cgroup) === account) siblings.delete(account.cgroup);
    }
    for (const [device, accounts] of this.byOwner) if (accounts.size === 0) this.byOwner.delete(device);
  }

  private create(device: DeviceUsage | undefined, cgroup: Cgroup): Account {
    const gap = this.byId.indexOf(undefined);
    const id = gap < 0 ? this.byId.length : gap;
    if (id >= LIMITS.accounts) {
      throw new ZswapError('limit_exceeded', `At most ${LIMITS.accounts} pairs of device and cgroup can hold pages`);
    }
    this.note(id, device, cgroup);
    return this.adopt(id, device, cgroup);
  }

  private note(id: number, device: DeviceUsage | undefined, cgroup: Cgroup): void {
    this.catalog?.set(`account/${id}`, { device: device?.deviceName, cgroup: cgroup.path } satisfies AccountNote);
  }
}
