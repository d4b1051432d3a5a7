import type { Placement } from '../store/backing-store.js';
import type { ExtentAllocator } from '../extents/extent-allocator.js';
import { HEADER_BYTES } from './header.js';
import { Segment } from './segment.js';

/** A segment's grade is its dead share in 64ths. Grade 0 is not worth the copying. */
const GRADE_COUNT = 64;
/** About what V8 spends on a segment, its typed array and its places in the collections. */
const SEGMENT_OBJECT_BYTES = 320;

/** Which segments of the swap file are in use, and how full they are. It does no I/O. */
export class SegmentTable {
  /** How many segments are in use. */
  count = 0;
  liveBytes = 0;
  /** Free places that may still take room on the disk. */
  readonly unpunched = new Set<number>();

  private readonly segments: (Segment | undefined)[] = [];
  private readonly grades = Array.from({ length: GRADE_COUNT + 1 }, () => new Set<Segment>());
  /** Empty segments that only a transfer keeps from being freed. */
  private readonly draining = new Set<Segment>();
  private onDrained: (() => void) | undefined;
  private entryBytes = 0;

  constructor(
    readonly segmentBytes: number,
    private readonly allocator: ExtentAllocator,
    fileBytes: number,
  ) {
    this.reach(fileBytes);
  }

  /** How many places the file has, free ones included. */
  get span(): number {
    return this.segments.length;
  }

  /** The segment at the end of the file, unless that place is free. */
  get last(): Segment | undefined {
    return this.segments.at(-1);
  }

  get metadataBytes(): number {
    return this.entryBytes + this.count * SEGMENT_OBJECT_BYTES + this.allocator.metadataBytes;
  }

  /** The segments that are worth cleaning, sparsest first. */
  *bySparseness(): Generator<Segment> {
    for (let grade = GRADE_COUNT; grade > 0; grade--) yield* this.grades[grade];
  }

  startOf(index: number): number {
    return HEADER_BYTES + index * this.segmentBytes;
  }

  segmentAt(location: number): Segment | undefined {
    return this.segments[this.indexAt(location)];
  }

  /** Adds free places until they cover this much of the file. */
  reach(fileBytes: number): void {
    while (this.startOf(this.span) < fileBytes) this.unpunched.add(this.segments.push(undefined) - 1);
    this.allocator.grow(this.span * this.segmentBytes);
  }

  /** Starts a segment, pinned once, in a free place if there is one and otherwise at the end of the file. */
  create(): Segment {
    if (this.count === this.span) this.allocator.grow(this.segments.push(undefined) * this.segmentBytes);
    const place = this.allocator.allocate(this.segmentBytes);
    if ('failure' in place) throw new Error('The extent allocator and the segment table disagree');
    const segment = this.occupy(place.start / this.segmentBytes);
    this.pin(segment);
    return segment;
  }

  /** Counts a record from before a restart, and tells whether the file has such a place. */
  adopt({ slot, location, length }: Placement): boolean {
    const index = this.indexAt(location);
    if (index < 0 || index >= this.span || this.indexAt(location + length - 1) !== index) return false;
    let segment = this.segments[index];
    if (!segment) {
      this.allocator.reserve(index * this.segmentBytes, this.segmentBytes);
      segment = this.occupy(index);
      segment.filledBytes = this.segmentBytes;
    }
    this.add(segment, slot, location, length);
    return true;
  }

  add(segment: Segment, slot: number, location: number, length: number): void {
    this.entryBytes -= segment.entryBytes;
    segment.addEntry(slot, location);
    this.entryBytes += segment.entryBytes;
    segment.filledBytes = Math.max(segment.filledBytes, location + length - segment.start);
    this.changeLiveBytes(segment, length);
  }

  /** Frees a record. Returns false if it is not live: freeing it twice could free a segment that is still in use. */
  release({ slot, location, length }: Placement): boolean {
    const segment = this.segmentAt(location);
    if (!segment?.kill(slot, location)) return false;
    this.changeLiveBytes(segment, -length);
    return true;
  }

  /** Notes that the segment takes no more records, and drops the pin that `create` gave it. */
  finish(segment: Segment): void {
    this.entryBytes -= segment.entryBytes;
    segment.trimEntries();
    this.entryBytes += segment.entryBytes;
    this.unpin(segment);
  }

  pin(segment: Segment): void {
    segment.pinCount++;
  }

  unpin(segment: Segment): void {
    segment.pinCount--;
    this.review(segment);
  }

  /** Resolves once an empty segment is freed; `undefined` if none waits for that. */
  nextDrained(): Promise<void> | undefined {
    return this.draining.size > 0 ? new Promise((resolve) => (this.onDrained = resolve)) : undefined;
  }

  /** Keeps `bySparseness` from offering the segment until it is next reviewed. */
  setAside(segment: Segment): void {
    this.setGrade(segment, 0);
  }

  /** Files the segment by how sparse it is now, or frees it if nothing needs it. */
  review(segment: Segment): void {
    if (this.segments[segment.index] !== segment) return;
    const isEmpty = segment.liveBytes === 0;
    const deadShare = (segment.filledBytes - segment.liveBytes) / this.segmentBytes;
    this.setGrade(segment, isEmpty ? 0 : Math.floor(deadShare * GRADE_COUNT));
    if (isEmpty && segment.pinCount > 0) this.draining.add(segment);
    else this.draining.delete(segment);
    if (isEmpty && segment.pinCount === 0) this.free(segment);
  }

  /** Gives up the free places at the end of the file. */
  dropFreeTail(): void {
    while (this.span > 0 && !this.last) {
      this.segments.pop();
      this.unpunched.delete(this.span);
    }
    this.allocator.shrink(this.span * this.segmentBytes);
  }

  private indexAt(location: number): number {
    return Math.floor((location - HEADER_BYTES) / this.segmentBytes);
  }

  private occupy(index: number): Segment {
    this.count++;
    this.unpunched.delete(index);
    return (this.segments[index] = new Segment(index, this.startOf(index)));
  }

  private free(segment: Segment): void {
    this.count--;
    this.entryBytes -= segment.entryBytes;
    this.segments[segment.index] = undefined;
    this.unpunched.add(segment.index);
    this.allocator.free(segment.index * this.segmentBytes, this.segmentBytes);
    this.onDrained?.();
    this.onDrained = undefined;
  }

  private changeLiveBytes(segment: Segment, change: number): void {
    segment.liveBytes += change;
    this.liveBytes += change;
    this.review(segment);
  }

  private setGrade(segment: Segment, grade: number): void {
    if (grade === segment.grade) return;
    this.grades[segment.grade].delete(segment);
    if (grade > 0) this.grades[grade].add(segment);
    segment.grade = grade;
  }
}
