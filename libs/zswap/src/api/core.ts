import { RecordTable, throttled, type Clock, type Files } from '#system';
import { Accounts } from '../pages/accounts.js';
import { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { Cgroup } from '../cgroups/cgroup.js';
import { Counters } from '../counters.js';
import type { Slots } from '../devices/slots.js';
import { EntryTable } from '../pages/entry-table.js';
import { INDEX_NODE_BYTES } from '../devices/slot-index.js';
import type { Log } from '../log.js';
import { ColdGroups } from '../pages/cold-groups.js';
import { Contents } from '../pages/contents.js';
import { Deduplicator } from '../pages/deduplicator.js';
import { PageStore } from '../pages/page-store.js';
import { PoolLimit } from '../policy/pool-limit.js';
import { PoolSet } from '../pools/pool-set.js';
import type { PoolRecipe } from '../pools/pool.js';

/** The structures that all devices of one cache share. */
export class Core {
  readonly counters = new Counters();
  readonly cgroups = new CgroupTree();
  readonly indexNodes = new RecordTable(INDEX_NODE_BYTES);
  /** The slots of every device that is open for work. */
  readonly devices = new Set<Slots>();
  readonly logFault: Log;
  readonly entries: EntryTable;
  readonly accounts: Accounts;
  readonly pools: PoolSet;
  readonly limit: PoolLimit;
  readonly groups: ColdGroups;
  readonly contents: Contents;
  readonly dedup: Deduplicator;
  readonly pages = new PageStore(this);
  /** Called when something is at its limit. */
  onPressure: () => void = () => undefined;

  constructor(
    recipe: PoolRecipe,
    maxBytes: number,
    acceptThresholdPercent: number,
    readonly clock: Clock,
    readonly files: Files,
    readonly log: Log,
  ) {
    this.logFault = throttled((level, message) => log(level, message), { clock });
    this.entries = new EntryTable(clock);
    this.accounts = new Accounts(this.entries);
    this.pools = new PoolSet(recipe, maxBytes, (fault) => {
      this.counters.driverFail++;
      this.logFault('error', fault.message);
    });
    this.limit = new PoolLimit(this.pools, this.counters, maxBytes, acceptThresholdPercent);
    this.groups = new ColdGroups(this.pools, this.accounts, this.counters);
    this.contents = new Contents(this.entries, this.accounts, this.pools, this.groups);
    this.dedup = new Deduplicator(this.entries, this.accounts, this.contents, this.counters);
  }

  get metadataBytes(): number {
    this.trim();
    let sum = this.pools.metadataBytes + this.dedup.indexBytes;
    for (const table of this.tables) sum += table.sizeBytes;
    for (const slots of this.devices) sum += slots.metadataBytes;
    return sum;
  }

  /** Whether no limit stands in the way of another page. Unlike a refusal, a no is not counted. */
  hasRoom(slots: Slots | undefined, cgroup: Cgroup): boolean {
    return !cgroup.findFull() && !slots?.usage.isFull && !this.limit.isFull;
  }

  /** How far the limit that is overshot the most is overshot. Negative if none is. */
  overshootBytes({ usage }: Slots, cgroup: Cgroup): number {
    return Math.max(cgroup.overshootBytes, usage.memoryBytes - usage.limitBytes, this.limit.overshootBytes);
  }

  /** Gives all empty pages back to the system. */
  trim(): void {
    this.pools.pages.trim();
    for (const table of this.tables) table.trim();
  }

  private get tables(): RecordTable[] {
    return [this.entries.records, this.indexNodes, this.groups.records];
  }
}
