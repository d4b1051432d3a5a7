// Every metric but the histograms, as a table. A name that ends in _total is a counter, and any other a gauge.
import type { DeviceView, StatsView } from '#client/api';
import type { NbdStats } from '#nbd';
import type { VhostUserStats } from '#vhost-user';
import { PAGE_SIZE, type CgroupInfo, type PoolInfo, type Stats } from '#zswap';
import { droppedLineCount } from '../log/standard-streams.js';
import { VERSION } from '../text/version.js';

/** Devices, and cgroups, past this many get no series of their own. */
const MAX_LABELLED = 256;

/** All that one scrape shows, read at one moment. */
export interface Readings {
  readonly stats: Stats;
  readonly pool: PoolInfo;
  readonly devices: readonly DeviceView[];
  readonly cgroups: readonly CgroupInfo[];
  readonly shared: StatsView['sharedMemory'];
  readonly residentBytes: number;
  readonly nbd: Readonly<NbdStats>;
  readonly vhostUser: Readonly<VhostUserStats>;
}

export type Sample = readonly [labels: Record<string, string>, value: number];

export interface Family {
  /** Without the prefix. */
  readonly name: string;
  readonly help: string;
  readonly labelNames: readonly string[];
  readonly samples: (readings: Readings) => Sample[];
}

type Value = number | boolean | string | null;

/** A limit that is not set has no sample. */
function sampleOf(labels: Sample[0], value: Value): Sample[] {
  return typeof value === 'boolean' || Number.isFinite(value) ? [[labels, Number(value)]] : [];
}

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

function single(name: string, help: string, read: (readings: Readings) => Value): Family {
  return { name, help, labelNames: [], samples: (readings) => sampleOf({}, read(readings)) };
}

function byKey(label: string, name: string, help: string, read: (readings: Readings) => object): Family {
  const samples = (readings: Readings): Sample[] =>
    Object.entries(read(readings)).flatMap(([key, value]) => sampleOf({ [label]: snakeCase(key) }, value as Value));
  return { name, help, labelNames: [label], samples };
}

function counted(name: keyof Stats['counters'], help: string): Family {
  return single(`${name}_total`, help, ({ stats }) => stats.counters[name]);
}

function perDevice(name: string, help: string, read: (device: DeviceView) => Value): Family {
  const samples = ({ devices }: Readings): Sample[] =>
    devices.slice(0, MAX_LABELLED).flatMap((device) => sampleOf({ device: device.name }, read(device)));
  return { name: `device_${name}`, help, labelNames: ['device'], samples };
}

function perCgroup(name: string, help: string, read: (cgroup: CgroupInfo) => Value): Family {
  const samples = ({ cgroups }: Readings): Sample[] =>
    cgroups.slice(0, MAX_LABELLED).flatMap((cgroup) => sampleOf({ cgroup: cgroup.path }, read(cgroup)));
  return { name: `cgroup_${name}`, help, labelNames: ['cgroup'], samples };
}

// prettier-ignore
export const FAMILIES: readonly Family[] = [
  {
    name: 'info',
    help: "The daemon's version, and the current pool's driver and compressor.",
    labelNames: ['version', 'driver', 'compressor'],
    samples: ({ pool }) => [[{ version: VERSION, driver: pool.driver, compressor: pool.compressor }, 1]],
  },
  single('stored_pages', 'Pages held in RAM.', ({ stats }) => stats.storedPages),
  single('stored_incompressible_pages', 'Pages in RAM that are kept raw.', ({ stats }) => stats.incompressiblePages),
  single('backing_pages', 'Pages whose only copy is in a backing store.', ({ stats }) => stats.backingPages),
  byKey('tier', 'tier_pages', 'Pages by where they are.', ({ stats }) => stats.tiers),
  single('zswapped_bytes', 'What the pages in RAM would take uncompressed.', ({ stats }) => stats.storedPages * PAGE_SIZE),
  single('compressed_bytes', "The sum of the objects' lengths.", ({ stats }) => stats.compressedBytes),
  single('metadata_bytes', 'RAM for slot tables, LRU links and indexes.', ({ stats }) => stats.metadataBytes),
  single('backing_bytes', 'Room that backing stores take on their media.', ({ stats }) => stats.backingBytes),

  single('pool_bytes', 'RAM of all pools, gaps included.', ({ stats }) => stats.poolBytes),
  single('pool_max_bytes', "The pool's limit.", ({ pool }) => pool.maxBytes),
  single('pool_target_bytes', 'The size that the pool is kept under: its limit, or less if memory does not allow that.', ({ pool }) => pool.targetBytes),
  single('memory_short', "1 while the host or the daemon's cgroup is short of memory, and for a minute after.", ({ pool }) => pool.shortage !== null),
  single('pool_peak_bytes', "The pool's largest size since the peak was reset.", ({ pool }) => pool.peakBytes),
  single('pool_full', '1 while the pool refuses stores for its limit.', ({ pool }) => pool.full),
  single('pools_draining', 'Old pools that still hold pages.', ({ pool }) => pool.pools.length - 1),

  single('shared_memory_bytes', 'RAM that outlasts the process; 0 without shared memory.', ({ shared }) => shared.sizeBytes),
  single('shared_memory_problem', '1 while a crash would lose pages, though sharedMemory is not off.', ({ shared }) => shared.problem !== null),
  single('shared_memory_waiting_devices', 'Devices that have pages there, and are not open.', ({ shared }) => shared.waitingDevices.length),

  byKey('reason', 'refusals_total', 'Folios that RAM did not take.', ({ stats }) => stats.refusals),
  byKey('reason', 'failed_stores_total', 'Folios that found no room anywhere.', ({ stats }) => stats.failedStores),
  counted('zswpout', 'Pages stored in RAM.'),
  counted('zswpin', 'Pages loaded from RAM.'),
  counted('pswpout', 'Refused pages sent straight to a backing store.'),
  counted('pswpin', 'Pages loaded from a backing store.'),
  counted('written_back_pages', 'Pages moved from RAM to a backing store.'),
  counted('brought_back_pages', 'Pages moved from a swap file or Redis to RAM, because they were read again.'),
  counted('pool_limit_hit', 'Stores that found the pool at its limit.'),
  counted('reject_reclaim_fail', 'Pages whose writeback failed.'),
  counted('decompress_fail', 'Reads of a page that failed its checksum.'),
  counted('driver_fail', 'Calls in which a driver threw or answered with rubbish.'),
  counted('pages_compacted', 'Pool pages freed by compaction.'),

  single('recompressed_pages_total', 'Pages made denser.', ({ stats }) => stats.recompression.recompressedPages),
  single('recompress_saved_bytes_total', 'Bytes saved by that.', ({ stats }) => stats.recompression.savedBytes),
  single('recompress_cpu_seconds_total', 'Time spent on recompression.', ({ stats }) => stats.recompression.cpuSeconds),
  single('dictionaries', 'Dictionaries that pages use.', ({ stats }) => stats.recompression.dictionaries),
  single('cold_dead_pages', 'Dead pages that cold groups still carry.', ({ stats }) => stats.recompression.deadPages),
  single('dedup_saved_pages', 'Pages that take no object of their own.', ({ stats }) => stats.dedup.savedPages),
  single('dedup_saved_bytes', 'What those objects would take.', ({ stats }) => stats.dedup.savedBytes),
  single('dedup_index_bytes', 'RAM of the deduplication index.', ({ stats }) => stats.dedup.indexBytes),

  perDevice('size_bytes', "The device's capacity, which costs no RAM.", (device) => device.size),
  perDevice('stored_pages', "The device's pages in RAM.", (device) => device.storedPages),
  perDevice('backing_pages', "The device's pages that only its backing store has.", (device) => device.backingPages),
  perDevice('dirty_pages', 'Pages that an image does not have yet.', (device) => device.dirtyPages),
  perDevice('compressed_bytes', "The device's compressed bytes in RAM.", (device) => device.compressedBytes),
  perDevice('pool_bytes', "The device's share of the pool.", (device) => device.poolBytes),
  perDevice('mem_limit_bytes', 'The limit on that share, if there is one.', (device) => device.memLimit),
  perDevice('metadata_bytes', 'RAM of its entries and slots, which no limit counts.', (device) => device.metadataBytes),
  perDevice('backing_bytes', 'Room that its backing store takes.', (device) => device.backingBytes),
  perDevice('writeback_budget_bytes', 'What is left of its budget, if it has one.', (device) => device.writebackBudgetLeftBytes),
  perDevice('degraded', '1 while its backing store is full, slow or failing, or there is no room to save it.', ({ state }) => state === 'degraded' || state === 'unavailable'),
  perDevice('unavailable', '1 while it refuses clients, since it cannot be opened.', (device) => device.state === 'unavailable'),
  perDevice('lost', '1 while it refuses clients after a crash.', (device) => device.state === 'lost'),
  perDevice('connections', 'NBD and vhost-user connections that have it open.', (device) => device.connections),
  perDevice('waiting_requests', 'Requests that wait for its backing store.', (device) => device.waitingRequests),
  perDevice('backing_reads_total', 'Pages read from its backing store.', (device) => device.bd_stat.bd_reads),
  perDevice('backing_writes_total', 'Pages written to its backing store.', (device) => device.bd_stat.bd_writes),
  perDevice('backing_errors_total', 'Calls on its backing store that failed.', (device) => device.backingErrors),
  perDevice('failed_reads_total', 'Loads that failed.', (device) => device.io_stat.failed_reads),
  perDevice('failed_writes_total', 'Stores that failed.', (device) => device.io_stat.failed_writes),

  perCgroup('zswap_current_bytes', "The subtree's compressed bytes.", (cgroup) => cgroup.zswapCurrent),
  perCgroup('zswap_max_bytes', 'The limit on them, if there is one.', (cgroup) => cgroup.zswapMax),
  perCgroup('pool_bytes', 'Its compressed bytes as the driver rounds them up.', (cgroup) => cgroup.poolBytes),
  perCgroup('metadata_bytes', 'RAM of its entries and slots, which no limit counts.', (cgroup) => cgroup.metadataBytes),
  perCgroup('zswapped_bytes', "The subtree's pages in RAM, uncompressed.", (cgroup) => cgroup.stat.zswapped),
  perCgroup('writeback_enabled', '1 if its pages may go to a backing store.', (cgroup) => cgroup.effectiveWriteback),
  perCgroup('zswpout_total', 'Pages that the subtree stored in RAM.', (cgroup) => cgroup.stat.zswpout),
  perCgroup('zswpin_total', 'Pages that the subtree loaded from RAM.', (cgroup) => cgroup.stat.zswpin),
  perCgroup('zswpwb_total', "The subtree's pages written back.", (cgroup) => cgroup.stat.zswpwb),
  perCgroup('refusals_total', 'Folios refused by a limit in the subtree.', (cgroup) => cgroup.stat.refusals),
  byKey('kind', 'unlabelled_items', 'Devices and cgroups that get no series, being too many.', ({ devices, cgroups }) => ({
    device: Math.max(0, devices.length - MAX_LABELLED),
    cgroup: Math.max(0, cgroups.length - MAX_LABELLED),
  })),

  single('nbd_connections', 'Open NBD connections.', ({ nbd }) => nbd.connectionsOpen),
  single('nbd_refused_connections_total', 'Connections closed at once, being too many.', ({ nbd }) => nbd.connectionsRefused),
  byKey('command', 'nbd_requests_total', 'NBD requests.', ({ nbd }) => nbd.requests),
  byKey('command', 'nbd_errors_total', 'NBD requests answered with an error.', ({ nbd }) => nbd.errors),
  single('nbd_read_bytes_total', 'Bytes read over NBD.', ({ nbd }) => nbd.bytesRead),
  single('nbd_written_bytes_total', 'Bytes written over NBD.', ({ nbd }) => nbd.bytesWritten),
  single('nbd_in_flight_bytes', 'Memory for unfinished requests and unsent replies.', ({ nbd }) => nbd.bytesInFlight),

  single('vhost_user_connections', 'Open vhost-user connections.', ({ vhostUser }) => vhostUser.connectionsOpen),
  single('vhost_user_refused_connections_total', 'Connections closed at once, since their socket had a client.', ({ vhostUser }) => vhostUser.connectionsRefused),
  single('vhost_user_dropped_connections_total', 'Connections closed for what their front end sent.', ({ vhostUser }) => vhostUser.connectionsDropped),
  single('vhost_user_broken_queues', 'Queues that stand still, for what their guest put in the ring.', ({ vhostUser }) => vhostUser.brokenQueues),
  byKey('command', 'vhost_user_requests_total', 'vhost-user requests.', ({ vhostUser }) => vhostUser.requests),
  byKey('command', 'vhost_user_errors_total', 'vhost-user requests answered with an error.', ({ vhostUser }) => vhostUser.errors),
  single('vhost_user_read_bytes_total', 'Bytes read over vhost-user.', ({ vhostUser }) => vhostUser.bytesRead),
  single('vhost_user_written_bytes_total', 'Bytes written over vhost-user.', ({ vhostUser }) => vhostUser.bytesWritten),
  single('vhost_user_in_flight_bytes', 'Memory for vhost-user requests that wait.', ({ vhostUser }) => vhostUser.bytesInFlight),

  single('log_dropped_lines_total', 'Lines of output that were dropped, since it was blocked.', droppedLineCount),
  single('process_resident_memory_bytes', 'All the RAM that the process holds.', ({ residentBytes }) => residentBytes),
  single('process_cpu_seconds_total', 'CPU time of the process.', () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6),
  single('process_start_time_seconds', 'When the process started, since 1970.', () => Math.round(performance.timeOrigin / 1000)),
];
