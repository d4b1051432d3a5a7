import { PAGE_SIZE } from '#system';
import type { Counters } from '../counters.js';
import type { DeviceParts } from '../devices/device-parts.js';
import type { Accounts, PageTally } from '../pages/accounts.js';
import type { Contents } from '../pages/contents.js';
import { Flag, Kind, type EntryTable } from '../pages/entry-table.js';
import type { Encrypter, EncryptionStats } from '../saved-state/encrypter.js';

/** Pages by where they are. Each page is in exactly one tier. */
export interface Tiers {
  readonly sameFilled: number;
  readonly hot: number;
  readonly cold: number;
  /** Pages that have a twin, and share its object. */
  readonly shared: number;
  readonly backing: number;
}

export interface DeviceStats {
  /** Pages held in RAM. */
  readonly storedPages: number;
  /** Pages whose only copy is in the backing store. */
  readonly backingPages: number;
  readonly compressedBytes: number;
  /** The device's share of the pool's memory. */
  readonly poolBytes: number;
  /** The RAM of its entries and slots, which no limit counts. */
  readonly metadataBytes: number;
  /** The room that the backing store takes on its medium. */
  readonly backingBytes: number;
  /** Pages that an image does not have yet. */
  readonly dirtyPages: number;
  /** Requests that wait for the backing store. */
  readonly waitingRequests: number;
  readonly backingErrors: number;
  /** `null` without a budget. */
  readonly writebackBudgetLeftBytes: number | null;
  readonly tiers: Tiers;
  /** `null` without a key. */
  readonly encryption: EncryptionStats | null;
  /** zram's three reports, with Linux's names and meanings. */
  readonly mm_stat: Readonly<Record<MmStatColumn, number>>;
  readonly bd_stat: Readonly<Record<'bd_count' | 'bd_reads' | 'bd_writes', number>>;
  readonly io_stat: Readonly<Record<'failed_reads' | 'failed_writes' | 'notify_free', number>>;
}

type MmStatColumn =
  | 'orig_data_size'
  | 'compr_data_size'
  | 'mem_used_total'
  | 'mem_limit'
  | 'mem_used_max'
  | 'same_pages'
  | 'pages_compacted'
  | 'huge_pages'
  | 'huge_pages_since';

export interface BlockState {
  readonly index: number;
  /** Since the last store or load. */
  readonly ageSeconds: number;
  /** zram's `swhirn`: same-filled, written back, huge, idle, recompressed, incompressible; a dot for each that is not. */
  readonly flags: string;
}

export interface BlockStatePage {
  readonly slots: BlockState[];
  /** Where the next page of the report starts; `null` at the end. */
  readonly next: number | null;
}

export interface DeviceMap {
  readonly slotsPerCell: number;
  /** A letter for the first page in each cell: `s`ame-filled, `h`ot, `c`old, `d`uplicate, `b`acking, or `.` for none. */
  readonly cells: string;
}

export function tiersOf(tally: PageTally, inheritedPages: number): Tiers {
  const { sameFilled, hot, cold, squeezed, shared, backed } = tally;
  return { sameFilled, hot: hot - squeezed, cold: cold + squeezed, shared, backing: backed + inheritedPages };
}

/** What one device tells of itself. */
export class DeviceReports {
  constructor(
    private readonly device: DeviceParts,
    private readonly entries: EntryTable,
    private readonly accounts: Accounts,
    private readonly contents: Contents,
    private readonly counters: Counters,
    private readonly encrypter: Encrypter,
  ) {}

  stats(waitingRequests: number): DeviceStats {
    const { usage, link, budget } = this.device;
    const tally = this.accounts.tallyOf(usage);
    const tiers = tiersOf(tally, link?.inherited?.size ?? 0);
    const { chargedBytes: compressedBytes, memoryBytes } = usage;
    usage.notePeak();
    return {
      storedPages: tally.inRam,
      backingPages: tiers.backing,
      compressedBytes,
      poolBytes: memoryBytes,
      metadataBytes: this.device.slots.tableBytes,
      backingBytes: link?.store.usedBytes ?? 0,
      dirtyPages: link?.image ? link.image.dirty.size + link.image.erased.size : 0,
      waitingRequests,
      backingErrors: link?.health.errorCount ?? 0,
      writebackBudgetLeftBytes: budget.limitPages < Infinity ? budget.remainingPages * PAGE_SIZE : null,
      tiers,
      encryption: this.encrypter.stats(),
      mm_stat: {
        orig_data_size: (tally.inRam + tiers.backing) * PAGE_SIZE,
        compr_data_size: compressedBytes,
        mem_used_total: memoryBytes,
        mem_limit: usage.limitBytes < Infinity ? usage.limitBytes : 0,
        mem_used_max: usage.peakBytes,
        same_pages: tally.sameFilled,
        pages_compacted: this.counters.pagesCompacted,
        huge_pages: tally.huge,
        huge_pages_since: usage.hugePagesSince,
      },
      bd_stat: { bd_count: tiers.backing, bd_reads: link?.pagesRead ?? 0, bd_writes: link?.pagesWritten ?? 0 },
      io_stat: { failed_reads: usage.failedReads, failed_writes: usage.failedWrites, notify_free: usage.freedPages },
    };
  }

  async blockState(from: number, limit: number): Promise<BlockStatePage> {
    const { slots } = this.device;
    const tick = this.entries.nowTick();
    const found: BlockState[] = [];
    const end = await slots.scan(from, Infinity, (entry, index) => {
      const ageSeconds = Math.max(0, this.entries.ageSeconds(entry, tick));
      return found.push({ index, ageSeconds, flags: this.flagsOf(entry) }) === limit;
    });
    const next = slots.index.next(end);
    return { slots: found, next: next < Infinity ? next : null };
  }

  private flagsOf(entry: number): string {
    const { entries, contents } = this;
    const content = entries.contentOf(entry);
    const flags = [
      entries.kind(entry) === Kind.sameFilled,
      entries.isBacked(entry),
      contents.isHuge(content),
      entries.has(entry, Flag.idle),
      entries.isRecompressed(content),
      entries.has(content, Flag.hopeless),
    ];
    return flags.map((isSet, position) => (isSet ? 'swhirn'[position] : '.')).join('');
  }

  map(maxCells: number): DeviceMap {
    const { entries } = this;
    const { slots } = this.device;
    const slotsPerCell = Math.ceil(slots.count / maxCells);
    const letterAt = (slot: number): string => {
      const entry = slots.index.get(slot);
      if (entry === 0 || entries.isBacked(entry)) return 'b';
      if (entries.kind(entry) === Kind.sameFilled) return 's';
      if (entries.kind(entry) === Kind.alias) return 'd';
      return entries.isRecompressed(entry) ? 'c' : 'h';
    };
    const cells = new Array<string>(Math.ceil(slots.count / slotsPerCell)).fill('.');
    for (let slot = slots.nextUsed(0); slot < Infinity;) {
      const cell = Math.floor(slot / slotsPerCell);
      cells[cell] = letterAt(slot);
      slot = slots.nextUsed((cell + 1) * slotsPerCell);
    }
    return { slotsPerCell, cells: cells.join('') };
  }
}
