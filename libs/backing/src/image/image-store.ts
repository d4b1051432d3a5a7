// | page 0 | page 1 | hole | page 3 | ... | a last page, perhaps short | bytes past the device, never touched |
//
// A raw image has no header: other programs read it as it is.
import { allFinished, PAGE_SIZE } from '#system';
import { stepsOf, type Extent } from '../extents/extent.js';
import { readGathered } from '../files/gathered-read.js';
import type { LockedFile } from '../files/locked-file.js';
import { StoreFile } from '../files/store-file.js';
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
import type { FileFacts } from '../threads/blocking-calls.js';
import { SyncLedger } from './sync-ledger.js';

export interface ImageOptions {
  readonly type: 'image';
  readonly path: string;
}

const USAGE_DELAY_MS = 250;
const ZEROS = new Uint8Array(256 * 1024);

/** Keeps each page uncompressed at its own place in a sparse file or on a block device. */
export class ImageStore implements InPlaceStore {
  readonly type = 'image';
  readonly inPlace = true;
  usedBytes = 0;

  private readonly image: StoreFile<{ readonly file: LockedFile; readonly ledger: SyncLedger }>;
  private existing: Extent[] = [];
  private usageTimer: NodeJS.Timeout | undefined;

  constructor(
    options: ImageOptions,
    private readonly context: StoreContext,
  ) {
    this.image = new StoreFile('image', options.path, context);
  }

  get metadataBytes(): number {
    return this.existing.length * 2 * Float64Array.BYTES_PER_ELEMENT + (this.image.current?.ledger.metadataBytes ?? 0);
  }

  open(_index: PlacementIndex, memento?: BackingMemento): Promise<void> {
    return this.image.open({
      // The image may be on a disk that is not mounted yet. Creating a new one would turn its pages into zeros.
      ifMissing: memento && 'was in use and is now missing; put it back, or make an empty file there to start afresh',
      prepare: async (file) => {
        this.existing = await prepareRange(file, { start: 0, length: this.context.sizeBytes });
        this.noteUsage(await file.stat());
        return { file, ledger: new SyncLedger(file) };
      },
    });
  }

  existingRuns(): Iterable<SlotRun> {
    return runsOf(this.existing);
  }

  async extend(sizeBytes: number): Promise<SlotRun[]> {
    const { file } = this.image.state;
    const start = this.context.sizeBytes;
    // Making a truncated image longer would pass its lost pages off as zeros.
    await this.checkFile(file);
    return [...runsOf(await prepareRange(file, { start, length: sizeBytes - start }))];
  }

  doubtfulRuns(): Iterable<SlotRun> {
    return this.image.current?.ledger.doubtfulRuns() ?? [];
  }

  adopt(): void {
    // A page's place follows from its slot.
  }

  release(): void {
    // The page stays in the image until it is erased.
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    const { file, ledger } = this.image.state;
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
    const { file, ledger } = this.image.state;
    const extents = placements.map(({ location }) => this.extentOf(location, 1));
    const pages = await readGathered(file, extents, 0);
    for (const { location } of placements) ledger.checkSlot(location);
    return pages.map((page) => (page.length === PAGE_SIZE ? page : Buffer.concat([page], PAGE_SIZE)));
  }

  async erase(firstSlot: number, slotCount: number, { keepAllocated }: EraseOptions = {}): Promise<void> {
    const { file, ledger } = this.image.state;
    const extent = this.extentOf(firstSlot, slotCount);
    if (slotCount === 0) return;
    await ledger.change(firstSlot, slotCount, async () => {
      if (keepAllocated) await writeZeros(file, extent);
      else if (!(await file.punchHole(extent))) await zeroData(file, extent);
    });
    this.measureSoon();
  }

  async sync(): Promise<void> {
    const { file, ledger } = this.image.state;
    await ledger.sync();
    await this.checkFile(file);
  }

  async probe(): Promise<void> {
    const { file, ledger } = this.image.state;
    await this.checkFile(file);
    ledger.checkAll();
  }

  async seal(): Promise<BackingMemento> {
    await this.sync();
    return this.sealAtOnce();
  }

  sealAtOnce(): BackingMemento {
    return this.describe();
  }

  describe(): BackingMemento {
    return { type: this.type };
  }

  close(): Promise<void> {
    return this.image.close();
  }

  private extentOf(firstSlot: number, slotCount: number): Extent {
    checkSlots(firstSlot, slotCount, this.context.sizeBytes);
    const start = firstSlot * PAGE_SIZE;
    return { start, length: Math.min(slotCount * PAGE_SIZE, this.context.sizeBytes - start) };
  }

  private async checkFile(file: LockedFile): Promise<void> {
    // The device may grow while the answer is on its way.
    const { sizeBytes } = this.context;
    const facts = await file.statIfLinked();
    this.noteUsage(facts);
    if (facts.kind === 'file' && facts.lengthBytes < sizeBytes) {
      throw new BackingError(`The ${file.label} has been truncated to ${facts.lengthBytes} bytes`);
    }
  }

  private noteUsage({ kind, usedBytes }: FileFacts): void {
    this.usedBytes = kind === 'file' ? usedBytes : this.context.sizeBytes;
  }

  private measureSoon(): void {
    this.usageTimer ??= setTimeout(() => {
      this.usageTimer = undefined;
      // The old figure stands if this fails, and the next probe reports why.
      this.image.current?.file.stat().then(
        (facts) => this.noteUsage(facts),
        () => undefined,
      );
    }, USAGE_DELAY_MS).unref();
  }
}

/** Sees to it that the image reaches to the end of the range. Resolves to the parts of the range that may hold data. */
async function prepareRange(file: LockedFile, range: Extent): Promise<Extent[]> {
  const { kind, lengthBytes, usedBytes } = await file.stat();
  const end = range.start + range.length;
  if (kind === 'block device') {
    if ((await file.readUpTo(new Uint8Array(1), end - 1)) > 0) return [range];
    throw new BackingError(`The ${file.label} is a block device of less than ${end} bytes`, 'EINVAL');
  }
  if (kind !== 'file') throw new BackingError(`The ${file.label} is neither a file nor a block device`, 'EINVAL');
  const old = { start: range.start, length: Math.min(lengthBytes, end) - range.start };
  if (lengthBytes < end) await file.setLength(end);

  const extents = await file.dataExtents(old);
  if (extents) return extents;
  // A file with no blocks is all holes. But some file systems report no blocks for any file, so read its start too.
  const [beginning] = stepsOf(old, ZEROS.length);
  const isBlank = !beginning || (usedBytes === 0 && (await file.nonZeroExtents(beginning)).length === 0);
  return isBlank ? [] : [old];
}

function* runsOf(extents: readonly Extent[]): Iterable<SlotRun> {
  let endSlot = 0;
  for (const { start, length } of extents) {
    // Where blocks are smaller than pages, two extents may share a page.
    const firstSlot = Math.max(endSlot, Math.floor(start / PAGE_SIZE));
    endSlot = Math.ceil((start + length) / PAGE_SIZE);
    if (endSlot > firstSlot) yield { firstSlot, slotCount: endSlot - firstSlot };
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

/** `fallocate` would be faster, but Linux lists its blocks among the holes, and later writes would count as growth. */
async function writeZeros(file: LockedFile, range: Extent): Promise<void> {
  for (const { start, length } of stepsOf(range, ZEROS.length)) await file.write([ZEROS.subarray(0, length)], start);
}

/** Skips what is zeros already, so that it fills no hole and needs no room. */
async function zeroData(file: LockedFile, range: Extent): Promise<void> {
  for (const step of stepsOf(range, ZEROS.length)) {
    for (const extent of await file.nonZeroExtents(step)) await writeZeros(file, extent);
  }
}
