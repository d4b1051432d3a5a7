// A reference names stored bytes of any length in 48 bits, whatever the driver's handles look like:
//
//   below 2^46    the driver's own handle
//   2^46 + n      the handle in box n, for objects and for numbers that do not fit
//   2^47 + n      a chain of objects that starts at part n, for more bytes than the driver takes at once
//
//   part   | reference, low 32 bits | reference, high bits | length | next part, or 0 |
import { grown, PAGE_SIZE } from '#system';
import type { AnyDriver, DriverTable, PoolRecovery } from '#zpool';
import { Encoding } from '../codecs/codec.js';
import { decode, type Codec } from '../codecs/codecs.js';
import type { GuardedDriver, Handle } from './guarded-driver.js';

/** What `put` returns in the place of a reference. */
export const NO_MEMORY = -1;
export const TOO_LARGE = -2;

const BOXED = 2 ** 46;
const CHAINED = 2 ** 47;
const [LOW, HIGH, LENGTH, NEXT] = [0, 1, 2, 3];
export const PART_BYTES = 16;
const BOX_BYTES = 8;
/** A driver that does not take this much would cost more in parts than it saves. */
const MIN_PART_BYTES = 32;

let assembly = new Uint8Array(PAGE_SIZE);

/** What makes two pools interchangeable. */
export interface PoolRecipe {
  readonly driver: AnyDriver;
  readonly driverOptions: Readonly<Record<string, unknown>>;
  readonly codec: Codec;
}

/** Stores byte strings in a driver's pool. */
export class Pool {
  /** How many references are live, and the sum of their lengths. */
  referenceCount = 0;
  storedBytes = 0;

  private maxObjectBytes = PAGE_SIZE;
  private bookedFootprints = new Uint32Array(0);
  private readonly boxes: (Handle | undefined)[] = [];
  private readonly emptyBoxes: number[] = [];

  constructor(
    readonly id: number,
    readonly recipe: PoolRecipe,
    readonly driver: GuardedDriver,
    readonly parts: DriverTable,
  ) {}

  get metadataBytes(): number {
    return this.driver.figure('metadataBytes') + this.parts.sizeBytes + this.boxes.length * BOX_BYTES;
  }

  /** Stores a copy of `data` and returns its reference, or a negative number. */
  put(data: Uint8Array): number {
    let reference = data.length <= this.maxObjectBytes ? this.putObject(data) : this.putChain(data);
    if (reference === TOO_LARGE && this.learnMaxObject()) reference = this.putChain(data);
    if (reference < 0) return reference;
    this.referenceCount++;
    this.storedBytes += data.length;
    return reference;
  }

  /** Decodes the stored bytes into `target`, and tells whether they filled it exactly. */
  read(reference: number, length: number, encoding: number, target: Uint8Array): boolean {
    if (reference < CHAINED) return this.driver.read(this.handleOf(reference), length, encoding, target);
    if (assembly.length < length) assembly = new Uint8Array(length);
    for (let part = reference - CHAINED, offset = 0; part !== 0; part = this.parts.get(part, NEXT)) {
      const piece = new Uint8Array(assembly.buffer, offset, this.parts.get(part, LENGTH));
      if (!this.read(referenceIn(this.parts, part), piece.length, Encoding.raw, piece)) return false;
      offset += piece.length;
    }
    return decode(encoding, assembly, length, target);
  }

  free(reference: number, length: number): void {
    if (reference < CHAINED) this.freeObject(reference);
    else this.freeChain(reference - CHAINED);
    this.referenceCount--;
    this.storedBytes -= length;
  }

  /** The pool memory that `length` bytes take. */
  footprint(length: number): number {
    const wholeParts = Math.floor(length / this.maxObjectBytes);
    const rest = length % this.maxObjectBytes;
    return (
      (wholeParts && wholeParts * this.driver.footprint(this.maxObjectBytes)) + (rest && this.driver.footprint(rest))
    );
  }

  /** The footprint of bytes that are stored. The driver is asked once, so that every charge is undone exactly. */
  bookedFootprint(length: number): number {
    if (length >= this.bookedFootprints.length) this.bookedFootprints = grown(this.bookedFootprints, length + 1);
    if (this.bookedFootprints[length] === 0) this.bookedFootprints[length] = Math.max(length, this.footprint(length));
    return this.bookedFootprints[length];
  }

  private putObject(data: Uint8Array): number {
    const handle = this.driver.malloc(data.length);
    if (typeof handle === 'string') return handle === 'ENOSPC' ? TOO_LARGE : NO_MEMORY;
    this.driver.write(handle, data);
    if (Number.isInteger(handle) && (handle as number) >= 0 && (handle as number) < BOXED) return handle as number;
    const box = this.emptyBoxes.pop() ?? this.boxes.length;
    this.boxes[box] = handle;
    return BOXED + box;
  }

  /** Builds the chain from its end, so that each part can name the next. */
  private putChain(data: Uint8Array): number {
    const partBytes = this.maxObjectBytes;
    let head = 0;
    let offset = Math.floor((data.length - 1) / partBytes) * partBytes;
    try {
      for (; offset >= 0; offset -= partBytes) {
        const piece = data.subarray(offset, offset + partBytes);
        const reference = this.putObject(piece);
        if (reference < 0) return reference;
        const part = this.parts.tryAllocate();
        if (part === 0) {
          this.freeObject(reference);
          return NO_MEMORY;
        }
        this.parts.set(part, LOW, reference);
        this.parts.set(part, HIGH, reference / 2 ** 32);
        this.parts.set(part, LENGTH, piece.length);
        this.parts.set(part, NEXT, head);
        head = part;
      }
      return CHAINED + head;
    } finally {
      if (offset >= 0) this.freeChain(head);
    }
  }

  /** Finds the largest object that the driver takes, by trying. Tells whether that is of any use. */
  private learnMaxObject(): boolean {
    let fits = 0;
    for (let tooLarge = this.maxObjectBytes; tooLarge - fits > 1;) {
      const size = (fits + tooLarge) >>> 1;
      const handle = this.driver.malloc(size);
      if (handle === 'ENOSPC') tooLarge = size;
      else fits = size;
      if (typeof handle !== 'string') this.driver.free(handle);
    }
    if (fits >= MIN_PART_BYTES) this.maxObjectBytes = fits;
    return fits >= MIN_PART_BYTES;
  }

  private freeObject(reference: number): void {
    this.driver.free(this.handleOf(reference));
    if (reference < BOXED) return;
    this.boxes[reference - BOXED] = undefined;
    if (this.emptyBoxes.push(reference - BOXED) === this.boxes.length) this.boxes.length = this.emptyBoxes.length = 0;
  }

  private freeChain(head: number): void {
    for (let part = head; part !== 0;) {
      const next = this.parts.get(part, NEXT);
      this.freeObject(referenceIn(this.parts, part));
      this.parts.free(part);
      part = next;
    }
  }

  private handleOf(reference: number): Handle {
    return reference < BOXED ? reference : (this.boxes[reference - BOXED] as Handle);
  }
}

function referenceIn(parts: DriverTable, part: number): number {
  return parts.get(part, HIGH) * 2 ** 32 + parts.get(part, LOW);
}

/** Has a recovering driver keep the objects behind a reference. False if they are not all there. */
export function adoptReference(
  recovery: PoolRecovery<unknown, Handle>,
  parts: DriverTable,
  reference: number,
  length: number,
): boolean {
  if (reference < CHAINED)
    return reference < BOXED && length > 0 && length <= PAGE_SIZE && recovery.adopt(reference, length);
  let restBytes = length;
  // A part is adopted only once, so a damaged chain cannot go round in a circle.
  for (let part = reference - CHAINED; part !== 0; part = parts.get(part, NEXT)) {
    if (!parts.adopt(part) || referenceIn(parts, part) >= BOXED) return false;
    if (!adoptReference(recovery, parts, referenceIn(parts, part), parts.get(part, LENGTH))) return false;
    restBytes -= parts.get(part, LENGTH);
  }
  return restBytes === 0 && length > 0;
}
