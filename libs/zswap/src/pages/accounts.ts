import type { Slots } from '../devices/slots.js';
import type { EntryTable } from './entry-table.js';
import { Lru } from './lru.js';
import { ZswapError } from '../errors.js';
import { LIMITS } from '../limits.js';
import type { Cgroup } from '../cgroups/cgroup.js';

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
 * What one cgroup holds on one device; without a device, the content that its pages share. A cgroup's LRU is split
 * this way so that writeback never walks pages whose device has nowhere to put them.
 */
export class Account {
  readonly tally = new PageTally();
  chargedBytes = 0;
  /** Tells the first cgroup's pages from others' in the deduplication index. It outlives that cgroup. */
  readonly salt: number;

  constructor(
    readonly id: number,
    public cgroup: Cgroup,
    readonly slots: Slots | undefined,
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

/** Accounts come and go: keep one across an `await` only through an entry that is watched. */
export class Accounts {
  /** The sum over the accounts that have no device. */
  readonly shared = { chargedBytes: 0 };

  private readonly byId: (Account | undefined)[] = [];
  private readonly byOwner = new Map<Slots | undefined, Map<Cgroup, Account>>();

  constructor(private readonly entries: EntryTable) {}

  list(): Account[] {
    return this.byId.filter((account) => account !== undefined);
  }

  listOf(slots: Slots | undefined): Account[] {
    return this.byId.filter((account): account is Account => account !== undefined && account.slots === slots);
  }

  tallyOf(slots: Slots | undefined): PageTally {
    return this.listOf(slots).reduce((total, { tally }) => total.add(tally), new PageTally());
  }

  get(id: number): Account {
    return this.byId[id] as Account;
  }

  of(entry: number): Account {
    return this.get(this.entries.accountId(entry));
  }

  open(slots: Slots | undefined, cgroup: Cgroup): Account {
    return this.byOwner.get(slots)?.get(cgroup) ?? this.create(slots, cgroup);
  }

  /** Hands a removed cgroup's pages to its heir, whose charge has included them all along. */
  bequeath(cgroup: Cgroup): void {
    for (const accounts of this.byOwner.values()) accounts.delete(cgroup);
    for (const account of this.list()) if (account.cgroup === cgroup) account.cgroup = cgroup.heir;
  }

  closeEmpty(): void {
    for (const account of this.list().filter(({ isEmpty }) => isEmpty)) {
      this.byId[account.id] = undefined;
      const siblings = this.byOwner.get(account.slots);
      if (siblings?.get(account.cgroup) === account) siblings.delete(account.cgroup);
    }
    for (const [slots, accounts] of this.byOwner) if (accounts.size === 0) this.byOwner.delete(slots);
  }

  private create(slots: Slots | undefined, cgroup: Cgroup): Account {
    const gap = this.byId.indexOf(undefined);
    const id = gap < 0 ? this.byId.length : gap;
    if (id >= LIMITS.accounts) {
      throw new ZswapError('limit_exceeded', `At most ${LIMITS.accounts} pairs of device and cgroup can hold pages`);
    }
    const account = (this.byId[id] = new Account(
      id,
      cgroup,
      slots,
      new Lru(this.entries),
      slots?.usage ?? this.shared,
    ));
    this.byOwner.set(slots, (this.byOwner.get(slots) ?? new Map<Cgroup, Account>()).set(cgroup, account));
    return account;
  }
}
