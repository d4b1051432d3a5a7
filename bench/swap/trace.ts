// A trace is what a kernel asked of its swap device, in order. Each request is a header, and a write's bytes follow it.
//
//   0      4          8              16               24
//   │ kind │ length   │ offset       │ seconds        │      little-endian: a letter, u32, u64, f64
//
// The kinds are W, R and T, for write, read and trim. The last header is an L, whose length is the number of pages that
// the guest still had in swap. A trace holds programs' memory, so it is not for publishing.
import { closeSync, openSync, readSync, writeFileSync } from 'node:fs';
import { PAGE_SIZE } from '#system';

export const DEVICE_BYTES = 2 ** 30;
const HEADER_BYTES = 24;
const NO_BYTES = Buffer.alloc(0);
const ZERO_PAGE = Buffer.alloc(PAGE_SIZE);

export interface SwapRequest {
  readonly kind: 'W' | 'R' | 'T';
  readonly offset: number;
  readonly length: number;
  /** Empty but for a write. */
  readonly data: Buffer;
}

/** What a device must hold after some requests. It keeps their bytes, and makes no copy. */
export class ExpectedPages {
  private readonly bySlot = new Map<number, Buffer>();

  get count(): number {
    return this.bySlot.size;
  }

  get slots(): number[] {
    return [...this.bySlot.keys()].sort((a, b) => a - b);
  }

  page(slot: number): Buffer {
    return this.bySlot.get(slot) ?? ZERO_PAGE;
  }

  apply({ kind, offset, length, data }: SwapRequest): void {
    for (let start = 0; kind !== 'R' && start < length; start += PAGE_SIZE) {
      const slot = (offset + start) / PAGE_SIZE;
      if (kind === 'W') this.bySlot.set(slot, data.subarray(start, start + PAGE_SIZE));
      else this.bySlot.delete(slot);
    }
  }

  /** Throws unless `bytes` are what lies at `offset`. */
  check(offset: number, bytes: Buffer): void {
    for (let start = 0; start < bytes.length; start += PAGE_SIZE) {
      const slot = (offset + start) / PAGE_SIZE;
      if (this.page(slot).compare(bytes, start, start + PAGE_SIZE)) throw new Error(`Page ${slot} came back changed`);
    }
  }

  /** The pages end to end, without the empty slots between them. */
  joined(): Buffer {
    return Buffer.concat(this.slots.map((slot) => this.page(slot)));
  }
}

export class Trace {
  /** What the device holds at the end. */
  readonly last = new ExpectedPages();
  readonly pageCounts = { W: 0, R: 0, T: 0 };
  private requestsUntilFullest = 0;

  private constructor(
    readonly file: string,
    readonly requests: readonly SwapRequest[],
    /** The pages that the guest still had in swap at the end. */
    readonly livePages: number,
  ) {
    let mostPages = 0;
    requests.forEach((request, index) => {
      const before = this.last.count;
      this.last.apply(request);
      // A trim counts by what it frees, or the one that `swapon` sends would hide all others.
      this.pageCounts[request.kind] += request.kind === 'T' ? before - this.last.count : request.length / PAGE_SIZE;
      if (this.last.count >= mostPages) [mostPages, this.requestsUntilFullest] = [this.last.count, index + 1];
    });
  }

  static read(file: string): Trace {
    const descriptor = openSync(file, 'r');
    const fill = (bytes: Buffer): Buffer => {
      if (readSync(descriptor, bytes) < bytes.length) throw new Error(`${file} is cut short`);
      return bytes;
    };
    try {
      for (const [header, requests] = [Buffer.alloc(HEADER_BYTES), [] as SwapRequest[]]; ;) {
        const kind = fill(header).toString('latin1', 0, 1);
        const [length, offset] = [header.readUInt32LE(4), Number(header.readBigUInt64LE(8))];
        if (kind === 'L') return new Trace(file, requests, length);
        // The firmware looks for a boot sector.
        if (kind === 'R' && length < PAGE_SIZE) continue;
        const isWholePages = offset % PAGE_SIZE === 0 && length % PAGE_SIZE === 0 && offset + length <= DEVICE_BYTES;
        if ((kind !== 'W' && kind !== 'R' && kind !== 'T') || !isWholePages) {
          throw new Error(`${file} is not a trace of swap: request ${requests.length} makes no sense`);
        }
        requests.push({ kind, offset, length, data: kind === 'W' ? fill(Buffer.allocUnsafe(length)) : NO_BYTES });
      }
    } finally {
      closeSync(descriptor);
    }
  }

  /** What the device holds when it last has the most pages. Without trims, that is at the end. */
  fullest(): ExpectedPages {
    const pages = new ExpectedPages();
    for (const request of this.requests.slice(0, this.requestsUntilFullest)) pages.apply(request);
    return pages;
  }
}

export class TraceWriter {
  private readonly descriptor: number;
  private readonly startMs = performance.now();

  constructor(file: string) {
    this.descriptor = openSync(file, 'w', 0o600);
  }

  add(kind: SwapRequest['kind'] | 'L', offset: number, length: number, data: Uint8Array = NO_BYTES): void {
    const header = Buffer.alloc(HEADER_BYTES);
    header.write(kind, 'latin1');
    header.writeUInt32LE(length, 4);
    header.writeBigUInt64LE(BigInt(offset), 8);
    header.writeDoubleLE((performance.now() - this.startMs) / 1000, 16);
    writeFileSync(this.descriptor, Buffer.concat([header, data]));
  }

  finish(livePages: number): void {
    this.add('L', 0, livePages);
    closeSync(this.descriptor);
  }
}
