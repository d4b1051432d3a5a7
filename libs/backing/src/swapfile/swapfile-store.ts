import { PAGE_SIZE } from '#system';
import { BestFitAllocator } from '../extents/best-fit.js';
import { SequentialAllocator } from '../extents/sequential.js';
import { readGathered } from '../files/gathered-read.js';
import type { LockedFile } from '../files/locked-file.js';
import { StoreFile } from '../files/store-file.js';
import { BackingError } from '../store/backing-error.js';
import type {
  BackingMemento,
  BackingRecord,
  BackingStore,
  Placement,
  PlacementIndex,
  StoreContext,
} from '../store/backing-store.js';
import { checkRecords } from '../store/check-records.js';
import { Cleaner } from './cleaner.js';
import { HEADER_BYTES } from './header.js';
import { discard, format, MIN_SIZE_BYTES, recognise, type Medium } from './medium.js';
import { scrubFile } from './scrubber.js';
import { SegmentLog } from './segment-log.js';
import { SegmentTable } from './segment-table.js';
import { MAX_SLOT_COUNT } from './segment.js';
import { WriteQueue } from './write-queue.js';

const ALLOCATORS = { 'best-fit': BestFitAllocator, sequential: SequentialAllocator };
const MAX_READ_GAP_BYTES = 2 * PAGE_SIZE;

export interface SwapfileOptions {
  readonly type: 'swapfile';
  readonly path: string;
  /** In bytes. Without it, the limit is the length of a partition or a blank file, or else the file system's. */
  readonly maxSize?: number;
  readonly allocator?: keyof typeof ALLOCATORS;
}

interface OpenSwapfile {
  readonly file: LockedFile;
  readonly medium: Medium;
  readonly table: SegmentTable;
  readonly log: SegmentLog;
  readonly cleaner: Cleaner;
  readonly queue: WriteQueue;
  readonly index: PlacementIndex;
  /** Kept, since the kernel reports lost writes only once and a second sync would seem to succeed. */
  syncFailure?: unknown;
  isSealed?: boolean;
}

/** Packs records into a log of segments in one file. A record's location is its offset there. */
export class SwapfileStore implements BackingStore {
  readonly type = 'swapfile';

  private readonly maxSize: number;
  private readonly allocator: keyof typeof ALLOCATORS;
  private readonly swapfile: StoreFile<OpenSwapfile>;

  constructor(
    options: SwapfileOptions,
    private readonly context: StoreContext,
  ) {
    this.swapfile = new StoreFile('swap file', options.path, context);
    this.maxSize = options.maxSize ?? Infinity;
    this.allocator = options.allocator ?? 'best-fit';
    if (!(this.maxSize >= MIN_SIZE_BYTES)) {
      throw new RangeError(`The maxSize of a swap file must be at least ${MIN_SIZE_BYTES} bytes, not ${this.maxSize}`);
    }
    if (context.sizeBytes > MAX_SLOT_COUNT * PAGE_SIZE) {
      throw new RangeError(`A swap file serves a device of at most ${MAX_SLOT_COUNT * PAGE_SIZE} bytes`);
    }
    if (!Object.hasOwn(ALLOCATORS, this.allocator)) {
      throw new RangeError(`The allocator of a swap file is best-fit or sequential, not "${this.allocator}"`);
    }
  }

  get usedBytes(): number {
    return this.swapfile.current?.log.usedBytes ?? 0;
  }

  get metadataBytes(): number {
    const state = this.swapfile.current;
    return state ? state.table.metadataBytes + state.cleaner.metadataBytes : 0;
  }

  open(index: PlacementIndex, memento?: BackingMemento): Promise<void> {
    return this.swapfile.open({
      ifMissing: memento && 'is missing, but the saved state needs it',
      prepare: async (file) => {
        const warn = (message: string): void => this.context.warn(message);
        const medium = await (memento ? recognise(file, memento) : format(file, this.maxSize, warn));
        if (medium.header.isFixed && Number.isFinite(this.maxSize) && this.maxSize > medium.lengthBytes)
          warn(`The ${file.label} keeps its length of ${medium.lengthBytes} bytes, which is less than its maxSize`);
        return this.assemble(file, medium, index);
      },
    });
  }

  adopt(placement: Placement): void {
    const { file, log } = this.swapfile.state;
    if (!log.adopt(placement)) {
      throw new BackingError(`The ${file.label} cannot hold a record at byte ${placement.location}`, 'EINVAL');
    }
  }

  async write(records: readonly BackingRecord[]): Promise<number[]> {
    const { queue } = this.swapfile.state;
    checkRecords(records, this.context.sizeBytes);
    return records.length === 0 ? [] : queue.write(records);
  }

  async read(placements: readonly Placement[]): Promise<Uint8Array[]> {
    const { file, table } = this.swapfile.state;
    const segments = placements.map(({ slot, location }) => {
      const segment = table.segmentAt(location);
      if (!segment) throw new BackingError(`The ${file.label} has no record of slot ${slot} at byte ${location}`);
      return segment;
    });
    const extents = placements.map(({ location, length }) => ({ start: location, length }));
    for (const segment of segments) table.pin(segment);
    try {
      return await readGathered(file, extents, MAX_READ_GAP_BYTES);
    } finally {
      for (const segment of segments) table.unpin(segment);
    }
  }

  release(placement: Placement): void {
    const state = this.swapfile.current;
    // After the seal, the saved state may still point at the record.
    if (!state || state.isSealed) return;
    const { file, table, queue } = state;
    if (table.release(placement)) return queue.noteRelease();
    this.context.warn(
      `The ${file.label} has no record of slot ${placement.slot} at byte ${placement.location} to free`,
    );
  }

  scrub(): AsyncGenerator<void> {
    return scrubFile(this.swapfile.state);
  }

  async probe(): Promise<void> {
    const { state } = this.swapfile;
    await this.checkFile(state);
    if (state.queue.breakdown) throw state.queue.breakdown;
  }

  async seal(): Promise<BackingMemento> {
    const { state } = this.swapfile;
    const memento = this.sealAtOnce();
    await state.queue.settle();
    const { lengthBytes } = state.log;
    await state.file.sync().catch((error: unknown) => (state.syncFailure ??= error));
    if (state.syncFailure) throw state.syncFailure;
    await this.checkFile(state);
    return { ...memento, lengthBytes };
  }

  sealAtOnce(): BackingMemento {
    const { state } = this.swapfile;
    state.isSealed = true;
    state.cleaner.stop();
    return this.describe();
  }

  describe(): BackingMemento {
    // A write that is under way may never lengthen the file, so no length is promised.
    return { type: this.type, id: this.swapfile.state.medium.header.id, lengthBytes: 0 };
  }

  close(options: { readonly discard: boolean }): Promise<void> {
    return this.swapfile.close(async ({ file, medium, queue }) => {
      await queue.settle();
      if (options.discard) await discard(file, medium);
    });
  }

  private async checkFile({ file, log }: OpenSwapfile): Promise<void> {
    try {
      await file.statIfLinked();
      await log.checkLength();
    } catch (error) {
      // Closing may have emptied and deleted the file meanwhile.
      if (this.swapfile.current) throw error;
    }
  }

  private assemble(file: LockedFile, medium: Medium, index: PlacementIndex): OpenSwapfile {
    const { header } = medium;
    const fixedBytes = header.isFixed ? medium.lengthBytes : undefined;
    // The log in a fixed file starts empty, and grows as its records are adopted.
    const lengthBytes = header.isFixed ? HEADER_BYTES : medium.lengthBytes;
    const maxBytes = Math.min(this.maxSize, fixedBytes ?? Infinity);
    const table = new SegmentTable(header.segmentBytes, new ALLOCATORS[this.allocator](0), lengthBytes);
    const log = new SegmentLog(file, table, lengthBytes, fixedBytes);
    // A file keeps its segment size when maxSize is lowered. It needs two segments: one for writes, one for the cleaner.
    const maxSegments = Math.max(2, Math.floor((maxBytes - HEADER_BYTES) / header.segmentBytes));
    const warn = (message: string): void => this.context.warn(message);
    const cleaner = new Cleaner({ file, table, log, index, maxSegments, warn });
    const limit = maxBytes === this.maxSize ? 'maxSize' : 'length';
    const fullMessage = `The ${file.label} is full: its ${limit} is ${maxBytes} bytes`;
    const queue = new WriteQueue(log, cleaner, () => new BackingError(fullMessage, 'ENOSPC'), warn);
    return { file, medium, table, log, cleaner, queue, index };
  }
}
