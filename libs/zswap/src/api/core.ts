import type { createBackingStore } from '#backing';
import { Mutex, RecordTable, throttled, type Clock, type Files, type SharedMemory, type SpareMemory } from '#system';
import type { AnyDriver } from '#zpool';
import type { Shared } from '../catalog.js';
import { CgroupTree } from '../cgroups/cgroup-tree.js';
import type { Encryption } from '../cipher/encryption.js';
import type { LaneSource } from '../codecs/lane.js';
import { Counters } from '../counters.js';
import type { OpenDevices } from '../devices/device-parts.js';
import { INDEX_NODE_BYTES } from '../devices/slot-index.js';
import type { ZswapError } from '../errors.js';
import type { Log } from '../log.js';
import { Accounts } from '../pages/accounts.js';
import { ColdGroups } from '../pages/cold-groups.js';
import { Contents } from '../pages/contents.js';
import { Deduplicator } from '../pages/deduplicator.js';
import { Dictionaries } from '../pages/dictionaries.js';
import { EntryTable } from '../pages/entry-table.js';
import { PageStore } from '../pages/page-store.js';
import type { PageTables } from '../pages/page-tables.js';
import { Admission } from '../policy/admission.js';
import { Compactor } from '../policy/compactor.js';
import { Jobs } from '../policy/jobs.js';
import { Maintenance } from '../policy/maintenance.js';
import { MetadataWatch } from '../policy/metadata-watch.js';
import { PoolLimit } from '../policy/pool-limit.js';
import { Limits } from '../policy/pressure.js';
import { Promotion } from '../policy/promotion.js';
import { Reclaimer } from '../policy/reclaimer.js';
import type { RecompressionSettings } from '../policy/recompression-settings.js';
import { Recompressor } from '../policy/recompressor.js';
import { Regrouper } from '../policy/regrouper.js';
import { Relief } from '../policy/relief.js';
import { Shrinker } from '../policy/shrinker.js';
import { Squeezer } from '../policy/squeezer.js';
import { Trainer } from '../policy/trainer.js';
import { PoolSet } from '../pools/pool-set.js';
import type { LeftDevice } from '../saved-state/left-device.js';
import { Recovery } from '../saved-state/recovery.js';
import { SavingRoom } from '../saved-state/saving-room.js';
import { emptyLayout } from '../saved-state/shared-layout.js';

/** The world outside the cache. The simulation replaces it. */
export interface Environment {
  readonly clock: Clock;
  readonly files: Files;
  readonly lanes: LaneSource;
  readonly createStore: typeof createBackingStore;
  readonly bootId?: string;
  readonly spareMemory?: () => readonly SpareMemory[];
  /** Takes the place of the folder that the options name. */
  readonly sharedMemory?: SharedMemory;
}

/** Builds the parts that all devices of one cache share, from the lowest layer up, and gives each what it uses. */
export class Core {
  readonly counters = new Counters();
  readonly cgroups = new CgroupTree();
  readonly indexNodes = new RecordTable(INDEX_NODE_BYTES);
  readonly devices: OpenDevices = new Map();
  readonly logFault: Log;
  readonly pools: PoolSet;
  readonly entries: EntryTable;
  readonly accounts: Accounts;
  readonly dictionaries: Dictionaries;
  readonly groups: ColdGroups;
  readonly contents: Contents;
  readonly dedup: Deduplicator;
  readonly pages: PageStore;
  readonly shrinker: Shrinker;
  readonly limit: PoolLimit;
  readonly compactor: Compactor;
  readonly recompressor: Recompressor;
  readonly reclaimer: Reclaimer;
  readonly trainer: Trainer;
  readonly relief: Relief;
  readonly jobs: Jobs;
  readonly maintenance: Maintenance;
  readonly admission: Admission;
  readonly promotion: Promotion;
  readonly metadataWatch: MetadataWatch;
  readonly savingRoom: SavingRoom;
  readonly savingTurns = new Mutex();
  /** What a killed process left in shared memory, and no device has taken up or dropped yet. */
  leftDevices = new Map<string, LeftDevice>();

  constructor(
    maxBytes: number,
    recompression: RecompressionSettings,
    readonly environment: Environment,
    readonly log: Log,
    readonly shared?: Shared,
    readonly encryption?: Encryption,
  ) {
    const { counters, cgroups, devices } = this;
    const { clock, lanes } = environment;
    this.logFault = throttled((level, message) => log(level, message), { clock });
    const report = (counter: 'driverFail' | 'decompressFail') => (fault: ZswapError) => {
      counters[counter]++;
      this.logFault('error', fault.message);
    };
    const pools = (this.pools = new PoolSet(maxBytes, report('driverFail'), shared));

    const entries = (this.entries = new EntryTable(clock, shared?.memory));
    const accounts = (this.accounts = new Accounts(entries, shared?.catalog));
    const dictionaries = (this.dictionaries = new Dictionaries(pools, shared?.catalog));
    const groups = (this.groups = new ColdGroups(pools, accounts, dictionaries, counters, shared?.memory));
    const contents = (this.contents = new Contents(entries, accounts, pools, groups, dictionaries));
    this.dedup = new Deduplicator(entries, accounts, contents, counters);
    const pages = (this.pages = new PageStore(
      entries,
      accounts,
      contents,
      this.dedup,
      pools,
      report('decompressFail'),
    ));

    this.shrinker = new Shrinker(pools, environment.spareMemory ?? (() => []), clock, log);
    const limit = (this.limit = new PoolLimit(cgroups.root, pools, maxBytes, this.shrinker, shared?.memory));
    const compactor = (this.compactor = new Compactor(pools, limit, counters, clock));
    const jobs = (this.jobs = new Jobs((level, message) => this.logFault(level, message)));
    const trainer = (this.trainer = new Trainer(devices, this.tables, lanes, jobs, counters));
    const regrouper = new Regrouper(this.tables, compactor, limit);
    this.recompressor = new Recompressor(
      devices,
      this.tables,
      regrouper,
      trainer,
      compactor,
      lanes,
      counters,
      clock,
      log,
      recompression,
    );
    this.reclaimer = new Reclaimer(jobs, devices, entries, accounts, contents, clock);
    const squeezer = new Squeezer(this.tables, trainer, compactor, counters, clock, () => this.recompressor.settings);
    const relief = (this.relief = new Relief(
      jobs,
      accounts,
      limit,
      compactor,
      squeezer,
      trainer,
      this.reclaimer,
      lanes,
      clock,
    ));
    const limits = new Limits(limit);
    this.maintenance = new Maintenance(
      jobs,
      devices,
      cgroups,
      limits,
      relief,
      compactor,
      this.recompressor,
      this.reclaimer,
      clock,
    );
    this.admission = new Admission(limits, pools, counters, relief);
    this.promotion = new Promotion(entries, accounts, contents, pages, pools, this.admission, limit, counters);
    this.metadataWatch = new MetadataWatch(devices, accounts, log);
    this.savingRoom = new SavingRoom(limit, environment.files, log);
  }

  get tables(): PageTables {
    const { entries, accounts, contents, groups, dictionaries, pages, pools } = this;
    return { entries, accounts, contents, groups, dictionaries, pages, pools };
  }

  get metadataBytes(): number {
    let sum = this.pools.metadataBytes + this.dedup.indexBytes + (this.entries.commits?.records.sizeBytes ?? 0);
    sum += this.dictionaries.metadataBytes;
    for (const table of this.recordTables) sum += table.sizeBytes;
    for (const { slots, link } of this.devices.values()) sum += slots.metadataBytes + (link?.metadataBytes ?? 0);
    return sum;
  }

  /** Takes up what is in shared memory. It must come before the first pool is made. */
  recover({ catalog }: Shared, drivers: readonly AnyDriver[]): void {
    this.leftDevices = new Recovery(this.tables, this.dedup, this.cgroups, catalog, drivers, this.log).run();
    this.limit.excuse();
  }

  tick(): void {
    this.maintenance.tick();
    this.jobs.start(this.savingRoom, () => this.savingRoom.check());
    this.accounts.closeEmpty();
    this.accounts.shared.settleGaps(
      [...this.devices.values()].map(({ usage }) => usage),
      this.pools.usedBytes,
    );
    this.metadataWatch.check();
    this.trim();
  }

  /** Frees the pool. Shared memory stays if a device `isKept` there, or is still waiting there. */
  close(isKept: boolean): void {
    const { shared } = this;
    const stays = isKept || this.leftDevices.size > 0;
    if (!stays) this.pools.destroy();
    if (shared && !stays) emptyLayout(shared.memory);
    shared?.memory.close();
  }

  /** Gives all empty pages back to the system. */
  trim(): void {
    this.pools.trim();
    for (const table of this.recordTables) table.trim();
  }

  private get recordTables(): RecordTable[] {
    return [this.entries.records, this.indexNodes, this.groups.records, this.dedup.holdings.records];
  }
}
