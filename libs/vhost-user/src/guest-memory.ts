import { bufferAt } from '#system';
import { LIMITS } from './limits.js';
import { Mapping } from './mapping.js';
import { ProtocolViolation, RingFault } from './protocol.js';
import { copyBytes } from './system-calls.js';

/** A run of the guest's RAM, as the front end describes it. */
export interface RegionLayout {
  /** Descriptors use these addresses. */
  readonly guestAddress: number;
  readonly sizeBytes: number;
  /** The messages that say where the rings are use these. */
  readonly frontEndAddress: number;
  readonly fileOffset: number;
}

interface Region extends RegionLayout {
  readonly mapping: Mapping;
}

/**
 * A guest's RAM. The guest may change it at any moment, so its bytes are copied and never used in place. Every copy
 * looks its addresses up anew, so a request that waits holds nothing that a change of the table could unmap.
 */
export class GuestMemory {
  private regions: Region[] = [];

  /** @param onChange must drop every buffer that `ringAt` has given */
  constructor(
    private readonly allowUnsafe: boolean,
    private readonly onChange: () => void,
  ) {}

  /** If this throws, there is no memory left. */
  replace(layouts: readonly RegionLayout[], descriptors: readonly number[]): void {
    this.clear();
    layouts.forEach((layout, index) => this.add(layout, descriptors[index]));
  }

  add(layout: RegionLayout, descriptor: number): void {
    const { guestAddress, sizeBytes, frontEndAddress, fileOffset } = layout;
    if (sizeBytes === 0 || !Number.isSafeInteger(Math.max(guestAddress, frontEndAddress, fileOffset) + sizeBytes))
      throw new ProtocolViolation('a region of its memory is empty, or ends above 2^53');
    if (this.regions.some((other) => overlap(other, layout)))
      throw new ProtocolViolation('two regions of its memory overlap');
    const totalBytes = this.regions.reduce((sum, region) => sum + region.sizeBytes, sizeBytes);
    if (this.regions.length >= LIMITS.regions || totalBytes > LIMITS.memoryBytes)
      throw new ProtocolViolation(
        `its memory has over ${LIMITS.regions} regions or ${LIMITS.memoryBytes / 2 ** 40} TiB`,
      );
    const mapping = new Mapping(descriptor, fileOffset, sizeBytes, this.allowUnsafe);
    this.regions.push({ guestAddress, sizeBytes, frontEndAddress, fileOffset, mapping });
    this.onChange();
  }

  remove({ guestAddress, sizeBytes }: RegionLayout): void {
    const index = this.regions.findIndex((one) => one.guestAddress === guestAddress && one.sizeBytes === sizeBytes);
    if (index < 0) throw new ProtocolViolation('it removed a region of memory that it had not added');
    this.drop(this.regions.splice(index, 1));
  }

  clear(): void {
    this.drop(this.regions.splice(0));
  }

  /** One part of a ring, in place. It is valid until the table changes. */
  ringAt(frontEndAddress: number, sizeBytes: number, alignment: number): ArrayBuffer {
    for (const region of this.regions) {
      const offset = frontEndAddress - region.frontEndAddress;
      if (offset < 0 || offset + sizeBytes > region.sizeBytes) continue;
      const address = region.mapping.address + offset;
      if (address % alignment !== 0) throw new RingFault('the ring is not aligned');
      return bufferAt(BigInt(address), sizeBytes);
    }
    throw new RingFault("the ring lies outside the guest's memory");
  }

  /** Throws unless all of the range is there. It may cross from one region into the next. */
  check(guestAddress: number, length: number): void {
    while (length > 0) {
      const region = this.regionOf(guestAddress);
      const count = region.guestAddress + region.sizeBytes - guestAddress;
      guestAddress += count;
      length -= count;
    }
  }

  /** Copies between the guest's memory and ours. */
  copy(direction: 'fromGuest' | 'toGuest', guestAddress: number, ownAddress: number, length: number): void {
    while (length > 0) {
      const region = this.regionOf(guestAddress);
      const offset = guestAddress - region.guestAddress;
      const count = Math.min(length, region.sizeBytes - offset);
      if (direction === 'toGuest') copyBytes(region.mapping.address + offset, ownAddress, count);
      else copyBytes(ownAddress, region.mapping.address + offset, count);
      guestAddress += count;
      ownAddress += count;
      length -= count;
    }
  }

  private regionOf(guestAddress: number): Region {
    for (const region of this.regions) {
      if (guestAddress >= region.guestAddress && guestAddress < region.guestAddress + region.sizeBytes) return region;
    }
    throw new RingFault("a descriptor points outside the guest's memory");
  }

  private drop(regions: readonly Region[]): void {
    this.onChange();
    for (const { mapping } of regions) mapping.unmap();
  }
}

function overlap(one: RegionLayout, other: RegionLayout): boolean {
  const start = Math.max(one.guestAddress, other.guestAddress);
  return start < one.guestAddress + one.sizeBytes && start < other.guestAddress + other.sizeBytes;
}
