import { PAGE_SIZE } from '#system';
import { CgroupEvents, type Cgroup } from '../cgroups/cgroup.js';
import { CODEC_NAMES, type CodecName } from '../codecs/codec.js';
import { engineOf } from '../codecs/codecs.js';
import { PageTally } from '../pages/accounts.js';
import type { DedupMode } from '../pages/deduplicator.js';
import type { RecompressionSettings } from '../policy/recompression-settings.js';
import type { RefusalReason } from '../refusal.js';
import type { Core } from './core.js';
import { tiersOf, type Tiers } from './device-reports.js';

export interface Stats {
  /** Pages held in RAM, same-filled ones and duplicates included. */
  readonly storedPages: number;
  /** Pages whose only copy is in a backing store. */
  readonly backingPages: number;
  /** The sum of the objects' lengths. */
  readonly compressedBytes: number;
  /** The memory of all pools, gaps included. */
  readonly poolBytes: number;
  /** Slot tables, LRU links, handle tables and indexes. */
  readonly metadataBytes: number;
  /** The room that backing stores take on their media. */
  readonly backingBytes: number;
  /** What the pages in RAM would take uncompressed, over `poolBytes + metadataBytes`. 0 when there are none. */
  readonly ratio: number;
  /** The same as a difference. */
  readonly savedBytes: number;
  readonly tiers: Tiers;
  /** Pages that are kept raw. */
  readonly incompressiblePages: number;
  /** Folios that RAM did not take, whether or not a backing store then did. */
  readonly refusals: Readonly<Record<RefusalReason, number>>;
  /** Folios that found no room anywhere. */
  readonly failedStores: Readonly<Record<RefusalReason, number>>;
  /** Events since the start, with Linux's names where it has one. */
  readonly counters: Readonly<Record<CounterName, number>>;
  readonly recompression: Readonly<
    Record<
      'recompressedPages' | 'savedBytes' | 'cpuSeconds' | 'hopelessPages' | 'groups' | 'deadPages' | 'dictionaries',
      number
    >
  >;
  readonly dedup: Readonly<Record<'savedPages' | 'savedBytes' | 'indexBytes' | 'comparisons' | 'hits', number>>;
  /** The implementation in use for each codec; `null` where this machine has none. */
  readonly engines: Readonly<Record<CodecName, string | null>>;
}

type CounterName =
  | 'zswpin'
  | 'zswpout'
  | 'pswpin'
  | 'pswpout'
  | 'written_back_pages'
  | 'brought_back_pages'
  | 'pool_limit_hit'
  | 'reject_alloc_fail'
  | 'reject_compress_poor'
  | 'reject_reclaim_fail'
  | 'decompress_fail'
  | 'driver_fail'
  | 'pages_compacted'
  | 'group_decompressions'
  | 'pages_repacked'
  | 'pages_promoted';

export interface PoolInfo {
  readonly driver: string;
  readonly driverOptions: Readonly<Record<string, unknown>>;
  readonly compressor: CodecName;
  readonly level: number;
  readonly maxBytes: number;
  readonly acceptThresholdPercent: number;
  readonly keepFreeBytes: number | 'auto';
  readonly dedup: DedupMode;
  readonly recompression: RecompressionSettings;
  readonly poolBytes: number;
  readonly peakBytes: number;
  /** Whether the pool has reached its limit, and has had no relief since. */
  readonly full: boolean;
  /** The size that the pool is kept under: `maxBytes`, or less if memory does not allow that. */
  readonly targetBytes: number;
  /** Says who is short of memory, until a minute after that has ended. */
  readonly shortage: string | null;
  /** The current pool, and those that still hold pages from before a change. */
  readonly pools: readonly {
    readonly driver: string;
    readonly compressor: CodecName;
    readonly state: 'current' | 'draining';
    readonly objects: number;
    readonly compressedBytes: number;
    readonly poolBytes: number;
    /** Whatever the driver reports, such as zsmalloc's classes. */
    readonly driverStats: Readonly<Record<string, unknown>>;
  }[];
}

/** Figures cover the cgroup's whole subtree. */
export interface CgroupInfo {
  readonly path: string;
  /** `Infinity` without a limit. */
  readonly zswapMax: number;
  /** Compressed bytes. */
  readonly zswapCurrent: number;
  /** The same as the driver rounds them up. At twice `zswapMax`, the cgroup is full too. */
  readonly poolBytes: number;
  /** The RAM of its pages' entries and slots, which no limit counts. */
  readonly metadataBytes: number;
  readonly writeback: boolean;
  /** False if writeback is off here or in an ancestor. */
  readonly effectiveWriteback: boolean;
  /** `zswapped` and `backed` are uncompressed bytes in RAM and below it; the others count pages, `refusals` folios. */
  readonly stat: Readonly<
    Record<'zswapped' | 'backed' | 'zswpin' | 'zswpout' | 'zswpwb' | 'pswpin' | 'pswpout' | 'refusals', number>
  >;
}

export function cacheStats(core: Core): Stats {
  core.trim();
  const { counters, pools, groups, dedup, metadataBytes } = core;
  const [pages, shared] = [new PageTally(), new PageTally()];
  for (const { device, tally } of core.accounts.list()) (device ? pages : shared).add(tally);
  const events = new CgroupEvents();
  for (const cgroup of core.cgroups.list()) events.add(cgroup.events);
  let [inheritedPages, backingBytes] = [0, 0];
  for (const { link } of core.devices.values()) {
    inheritedPages += link?.inherited?.size ?? 0;
    backingBytes += link?.store.usedBytes ?? 0;
  }
  const tiers = tiersOf(pages, inheritedPages);
  const [dataBytes, poolBytes] = [pages.inRam * PAGE_SIZE, pools.totalBytes];
  return {
    storedPages: pages.inRam,
    backingPages: tiers.backing,
    compressedBytes: pools.storedBytes,
    poolBytes,
    metadataBytes,
    backingBytes,
    ratio: Number((dataBytes / (poolBytes + metadataBytes)).toFixed(3)),
    savedBytes: dataBytes && dataBytes - poolBytes - metadataBytes,
    tiers,
    incompressiblePages: pages.huge + shared.huge,
    refusals: { ...counters.refusals },
    failedStores: { ...counters.failedStores },
    counters: counterValues(core, events),
    recompression: {
      recompressedPages: counters.recompressedPages,
      savedBytes: counters.recompressSavedBytes,
      cpuSeconds: Math.round(counters.recompressCpuMs) / 1000,
      hopelessPages: pages.hopeless + shared.hopeless,
      groups: groups.records.count,
      deadPages: groups.deadPages,
      dictionaries: core.dictionaries.stored.size,
    },
    dedup: {
      savedPages: pages.shared - shared.inRam,
      savedBytes: core.accounts.shared.aliasBytes - dedup.contentBytes,
      indexBytes: dedup.indexBytes,
      comparisons: counters.dedupComparisons,
      hits: counters.dedupHits,
    },
    engines: Object.fromEntries(CODEC_NAMES.map((algo) => [algo, engineOf(algo)?.name ?? null])) as Stats['engines'],
  };
}

function counterValues({ counters }: Core, events: CgroupEvents): Stats['counters'] {
  return {
    zswpin: events.zswpin,
    zswpout: events.zswpout,
    pswpin: events.pswpin,
    pswpout: events.pswpout,
    written_back_pages: events.zswpwb,
    brought_back_pages: counters.broughtBackPages,
    pool_limit_hit: counters.poolLimitHit,
    reject_alloc_fail: counters.refusals.alloc_fail,
    reject_compress_poor: counters.refusals.compress_poor,
    reject_reclaim_fail: counters.rejectReclaimFail,
    decompress_fail: counters.decompressFail,
    driver_fail: counters.driverFail,
    pages_compacted: counters.pagesCompacted,
    group_decompressions: counters.groupDecompressions,
    pages_repacked: counters.repackedPages,
    pages_promoted: counters.promotedPages,
  };
}

export function poolInfo({ pools, limit, shrinker, dedup, recompressor }: Core): PoolInfo {
  const { driver, driverOptions, codec } = pools.current.recipe;
  limit.track();
  return {
    driver: driver.type,
    driverOptions,
    compressor: codec.algo,
    level: codec.level,
    maxBytes: limit.maxBytes,
    acceptThresholdPercent: limit.acceptThresholdPercent,
    keepFreeBytes: shrinker.keepFreeBytes,
    dedup: dedup.mode,
    recompression: recompressor.settings,
    poolBytes: pools.totalBytes,
    peakBytes: limit.peakBytes,
    full: limit.isFull,
    targetBytes: limit.targetBytes,
    shortage: shrinker.shortage,
    pools: pools.all.map((pool) => ({
      driver: pool.recipe.driver.type,
      compressor: pool.recipe.codec.algo,
      state: pool === pools.current ? 'current' : 'draining',
      objects: pool.referenceCount,
      compressedBytes: pool.storedBytes,
      poolBytes: pool.driver.totalPages * PAGE_SIZE,
      driverStats: pool.driver.stats(),
    })),
  };
}

class CgroupSums {
  readonly tally = new PageTally();
  readonly events = new CgroupEvents();
  metadataBytes = 0;

  add(tally: PageTally, metadataBytes: number): void {
    this.tally.add(tally);
    this.metadataBytes += metadataBytes;
  }
}

/** `subtree` is whole, with parents before their children. */
export function cgroupInfos({ accounts, metadataWatch }: Core, subtree: readonly Cgroup[]): CgroupInfo[] {
  const sums = new Map(subtree.map((cgroup) => [cgroup, new CgroupSums()]));
  for (const account of accounts.within(subtree[0])) {
    sums.get(account.cgroup)?.add(account.tally, metadataWatch.bytesOf(account));
  }
  for (const [cgroup, { tally, events, metadataBytes }] of [...sums].reverse()) {
    events.add(cgroup.events);
    const parent = sums.get(cgroup.parent as Cgroup);
    parent?.add(tally, metadataBytes);
    parent?.events.add(events);
  }
  return [...sums].map(([cgroup, { tally, events, metadataBytes }]) => ({
    path: cgroup.path,
    zswapMax: cgroup.maxBytes,
    zswapCurrent: cgroup.chargedBytes,
    poolBytes: cgroup.footprintBytes,
    metadataBytes: Math.round(metadataBytes),
    writeback: cgroup.writeback,
    effectiveWriteback: cgroup.mayWriteBack,
    stat: { zswapped: tally.inRam * PAGE_SIZE, backed: tally.backed * PAGE_SIZE, ...events },
  }));
}
