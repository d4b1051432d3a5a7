// | page 0 | page 1 | hole | page 3 | ... | a last page, perhaps short | bytes past the device, never touched |
//
// A raw image has no header: other programs read it as it is.
import { existsSync, type Stats } from 'node:fs';
import { allFinished, PAGE_SIZE } from '#system';
import type { Extent } from '../extents/extent.js';
import { readGathered } from '../files/gathered-read.js';
import { LockedFile } from '../files/locked-file.js';
import { BackingError } from '../store/backing-error.js';
import type {
  BackingMemento,
  BackingRecord,
  EraseOptions,
  InPlaceStore,
  Placement,
  PlacementIndex,
  SlotRun,
  StoreContext,
} from '../store/backing-store.js';
import { checkRecords, checkSlots } from '../store/check-records.js';
import { SyncLedger } from './sync-ledger.js';

export interface ImageOptions {
  readonly type: 'image';
  readonly path: string;
}

const STAT_BLOCK_BYTES = 512;
const USAGE_DELAY_MS = 250;
const ZEROS = new Uint8Array(256 * 1024);

/** Keeps each page uncompressed at its own place in a sparse file or on a block device. */
export class ImageStore implements InPlaceStore {
  readonly type = 'image';
  readonly inPlace = true;
  usedBytes = 0;

  private opened: { readonly file: LockedFile; readonly ledger: SyncLedger } | undefined;
  private existing: Extent[] = [];
  private usageTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly options: ImageOptions,
    private readonly context: StoreContext,
  ) {}

  get metadataBytes(): number {
    return this.existing.length * 2 * Float64Array.BYTES_PER_ELEMENT + (this.opened?.ledger.metadataBytes ?? 0);
  }

  async open(_index: PlacementIndex, memento?: BackingMemento): Promise<void> {
    // The image may be on a disk that is not mounted yet. Creating a new one would turn its pages into zeros.
    if (memento && !existsSync(this.options.path)) {
      const advice = 'put it back, or make an empty file there to start afresh';
      throw new BackingError(`The image ${this.options.path} was in use and is now missing; ${advice}`, 'ENOENT');
    }
    const file = await LockedFile.open('image', this.options.path, { create: true });
    try {
      const stats = await file.stat();
      this.existing = await (stats.isBlockDevice() ? this.prepareDevice(file) : this.prepareFile(file, stats));
      await this.measure(file);
    } catch (error) {
      await file.close();
      throw error;
    }
    this.opened = { file, ledger: new SyncLedger(file) };
  }

  *existingRuns(): Iterable<SlotRun> {
    let endSlot = 0;
    for (const { start, length } of this.existing) {
      // Where blocks are smaller than pages, two extents may share a page.
      const firstSlot = Math.max(endSlot, Math.floor(start / PAGE_SIZE));
      endSlot = Math.ceil((start + length) / PAGE_SIZE);
      if (endSlot > firstSlot) yield { firstSlot, slotCount: endSlot - firstSlot };
    }
  }

  doubtfulRuns(): Iterable<SlotRun> {
    return this.opened?.ledger.doubtfulRuns() ?? [];
  }

  adopt(): void {
    // A page's place follows from its slot.
  }

  release(): void {
    // The page stays in the image until it is erased.
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    const { file, ledger } = this.state;
    checkRecords(records, this.context.sizeBytes, PAGE_SIZE);
    this.measureSoon();
    await allFinished(
      adjacentRuns(records).map((run) => {
        const pages = run.map(({ slot, data }) => data.subarray(0, this.extentOf(slot, 1).length));
        return ledger.change(run[0].slot, run.length, () => file.write(pages, run[0].slot * PAGE_SIZE));
      }),
    );
    return records.map(({ slot }) => slot);
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    const { file, ledger } = this.state;
    const extents = placements.map(({ location }) => this.extentOf(location, 1));
    const pages = await readGathered(file, extents, 0);
    for (const { location } of placements) ledger.checkSlot(location);
    return pages.map((page) => (page.length === PAGE_SIZE ? page : Buffer.concat([page], PAGE_SIZE)));
  }

  async erase(firstSlot: number, slotCount: number, { keepAllocated }: EraseOptions = {}): Promise<void> {
    const { file, ledger } = this.state;
    const extent = this.extentOf(firstSlot, slotCount);
    if (slotCount === 0) return;
    await ledger.change(firstSlot, slotCount, async () => {
      if (keepAllocated) await writeZeros(file, extent);
      else if (!(await file.punchHole(extent.start, extent.length))) await zeroData(file, extent);
    });
    this.measureSoon();
  }

  async sync(): Promise<void> {
    const { file, ledger } = this.state;
    await ledger.sync();
    await this.checkFile(file);
  }

  async probe(): Promise<void> {
    const { file, ledger } = this.state;
    await this.checkFile(file);
    ledger.checkAll();
  }

  async seal(): Promise<BackingMemento> {
    await this.sync();
    return this.sealAtOnce();
  }

  sealAtOnce(): BackingMemento {
    return { type: this.type };
  }

  async close(): Promise<void> {
    const file = this.opened?.file;
    this.opened = undefined;
    await file?.close();
  }

  private get state(): NonNullable<ImageStore['opened']> {
    if (!this.opened) throw new BackingError(`The image ${this.options.path} is not open`, 'EBADF');
    return this.opened;
  }

  private extentOf(firstSlot: number, slotCount: number): Extent {
    checkSlots(firstSlot, slotCount, this.context.sizeBytes);
    const start = firstSlot * PAGE_SIZE;
    return { start, length: Math.min(slotCount * PAGE_SIZE, this.context.sizeBytes - start) };
  }

  private async prepareFile(file: LockedFile, stats: Stats): Promise<Extent[]> {
    if (!stats.isFile()) throw new BackingError(`The ${file.label} is neither a file nor a block device`, 'EINVAL');
    const oldBytes = Math.min(stats.size, this.context.sizeBytes);
    if (stats.size < this.context.sizeBytes) await file.setLength(this.context.sizeBytes);

    const extents = await file.dataExtents(oldBytes);
    if (extents) return extents;
    // A file with no blocks is all holes. But some file systems report no blocks for any file, so read its start too.
    const isBlank = stats.blocks === 0 && (await holdsZeros(file, 0, Math.min(oldBytes, ZEROS.length)));
    return isBlank ? [] : [{ start: 0, length: oldBytes }];
  }

  private async prepareDevice(file: LockedFile): Promise<Extent[]> {
    const { sizeBytes } = this.context;
    if ((await file.readUpTo(new Uint8Array(1), sizeBytes - 1)) === 0) {
      throw new BackingError(`The ${file.label} is a block device of less than ${sizeBytes} bytes`, 'EINVAL');
    }
    return [{ start: 0, length: sizeBytes }];
  }

  private async checkFile(file: LockedFile): Promise<void> {
    await file.checkStillLinked();
    const stats = await this.measure(file);
    if (stats.isFile() && stats.size < this.context.sizeBytes) {
      throw new BackingError(`The ${file.label} has been truncated to ${stats.size} bytes`);
    }
  }

  private async measure(file: LockedFile): Promise<Stats> {
    const stats = await file.stat();
    this.usedBytes = stats.isFile() ? stats.blocks * STAT_BLOCK_BYTES : this.context.sizeBytes;
    return stats;
  }

  private measureSoon(): void {
    this.usageTimer ??= setTimeout(() => {
      this.usageTimer = undefined;
      // The old figure stands if this fails, and the next probe reports why.
      if (this.opened) this.measure(this.opened.file).catch(() => undefined);
    }, USAGE_DELAY_MS).unref();
  }
}

function adjacentRuns(records: readonly BackingRecord[]): BackingRecord[][] {
  const runs: BackingRecord[][] = [];
  for (const record of records.toSorted((a, b) => a.slot - b.slot)) {
    const run = runs.at(-1);
    if (run && run[0].slot + run.length === record.slot) run.push(record);
    else runs.push([record]);
  }
  return runs;
}

async function writeZeros(file: LockedFile, { start, length }: Extent): Promise<void> {
  for (let done = 0; done < length; done += ZEROS.length)
    await file.write([ZEROS.subarray(0, length - done)], start + done);
}

/** Skips what is zeros already, so that erasing a hole does not fill it. */
async function zeroData(file: LockedFile, { start, length }: Extent): Promise<void> {
  for (let position = start; position < start + length; position += ZEROS.length) {
    const stepBytes = Math.min(ZEROS.length, start + length - position);
    if (!(await holdsZeros(file, position, stepBytes))) await file.write([ZEROS.subarray(0, stepBytes)], position);
  }
}

async function holdsZeros(file: LockedFile, position: number, lengthBytes: number): Promise<boolean> {
  const bytes = Buffer.allocUnsafe(lengthBytes);
  await file.read(bytes, position);
  return bytes.equals(ZEROS.subarray(0, lengthBytes));
}
