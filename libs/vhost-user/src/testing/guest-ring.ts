// A guest's driver. It kicks only when asked to, and looks for answers only after an interrupt, so a lost one hangs it.
import { closeSync, readSync, writeSync } from 'node:fs';
import { watchDescriptor } from '#system';
import { newEventfd } from './host-calls.js';

/** Above 4 GiB, where 32-bit arithmetic would show. */
export const GUEST_BASE = 2 ** 33;
export const [NEXT, WRITABLE, INDIRECT] = [1, 2, 4];
export const Type = { read: 0, write: 1, flush: 4, id: 8, trim: 11, zero: 13 };

export interface Order {
  type: number;
  offset?: number;
  data?: Uint8Array;
  outputBytes?: number;
  /** The length of the next buffer, given how many bytes are left. Default: as Linux splits a request. */
  split?: (leftBytes: number) => number;
  isIndirect?: boolean;
}

/** The guest's RAM, and which parts of it are taken. Places are offsets in it. */
export class GuestRam {
  private readonly taken = new Map<number, number>();
  private cursor = 0;

  constructor(readonly bytes: Buffer) {}

  /** Goes round, so that buffers come to lie everywhere, also across two regions. */
  allocate(length: number) {
    for (let tries = 0; tries < 10_000; tries++) {
      const start = this.cursor + length > this.bytes.length ? 0 : this.cursor;
      const clash = [...this.taken].find(([from, to]) => from < start + length && to > start);
      this.cursor = Math.ceil((clash ? clash[1] : start + length) / 16) * 16;
      if (clash) continue;
      this.taken.set(start, start + length);
      return start;
    }
    throw new Error("The guest's RAM is full");
  }

  free(start: number) {
    this.taken.delete(start);
  }
}

export class GuestRing {
  readonly kick = newEventfd();
  readonly call = newEventfd();
  readonly error = newEventfd();
  readonly table;
  readonly available;
  readonly used;
  kickCount = 0;
  private readonly words;
  private readonly free;
  private readonly pending = new Map();
  private readonly watch = watchDescriptor(this.call, 'readable', () => this.onInterrupt());
  private availableIndex;
  private usedIndex;
  private isClosed = false;

  constructor(
    private readonly ram: GuestRam,
    readonly size: number,
    private readonly hasEventIndexes: boolean,
    firstIndex = 0,
  ) {
    [this.table, this.available, this.used] = [16 * size, 6 + 2 * size, 6 + 8 * size].map((length) => {
      const start = ram.allocate(length);
      ram.bytes.fill(0, start, start + length);
      return start;
    });
    this.words = new Uint16Array(ram.bytes.buffer);
    this.free = Array.from({ length: size }, (_, index) => index);
    this.availableIndex = this.usedIndex = firstIndex;
    for (const at of [this.available + 2, this.used + 2, this.available + 4 + 2 * size]) this.store(at, firstIndex);
  }

  get answeredIndex() {
    return this.load(this.used + 2);
  }

  hasSignalledError() {
    return drain(this.error);
  }

  putDescriptor(table: number, index: number, address: number | bigint, length: number, flags: number, next = 0) {
    const at = table + 16 * index;
    this.ram.bytes.writeBigUInt64LE(BigInt(address), at);
    this.ram.bytes.writeUInt32LE(length, at + 8);
    this.ram.bytes.writeUInt16LE(flags, at + 12);
    this.ram.bytes.writeUInt16LE(next, at + 14);
  }

  /** Makes `head` available, and moves the index on by `count`. */
  offer(head: number, count = 1) {
    const before = this.availableIndex;
    this.store(this.available + 4 + 2 * (before % this.size), head);
    this.store(this.available + 2, (this.availableIndex = (before + count) & 0xffff));
    const wantsKick = this.hasEventIndexes
      ? ((this.load(this.used + 4 + 8 * this.size) - before) & 0xffff) < count
      : !(this.load(this.used) & 1);
    if (!wantsKick) return;
    this.kickCount++;
    writeSync(this.kick, new BigUint64Array([1n]));
  }

  /** Resolves to the status, the bytes that came, and their number as the ring has it. `input` is in the guest's RAM. */
  submit({ type, offset = 0, data = Buffer.alloc(0), outputBytes = 0, split, isIndirect = false }: Order) {
    const { bytes } = this.ram;
    const inputBytes = 16 + data.length;
    const start = this.ram.allocate(inputBytes + outputBytes + 1);
    const output = bytes.subarray(start + inputBytes, start + inputBytes + outputBytes + 1).fill(0xee);
    bytes.writeBigUInt64LE(BigInt(type), start);
    bytes.writeBigUInt64LE(BigInt(offset) / 512n, start + 8);
    bytes.set(data, start + 16);

    const lengths = (split ? [inputBytes, output.length] : [16, data.length, outputBytes, 1]).flatMap((left) => {
      const pieces = [];
      for (; left > 0; left -= pieces.at(-1)) pieces.push(Math.min(left, split?.(left) ?? left));
      return pieces;
    });
    const taken = this.free.splice(0, isIndirect ? 1 : lengths.length);
    if (taken.length < (isIndirect ? 1 : lengths.length)) throw new Error('The ring is full');
    const table = isIndirect ? this.ram.allocate(16 * lengths.length) : this.table;
    const indexes = isIndirect ? lengths.map((_, index) => index) : taken;
    lengths.reduce((at, length, index) => {
      const flags = (at >= start + inputBytes ? WRITABLE : 0) | (index + 1 < lengths.length ? NEXT : 0);
      this.putDescriptor(table, indexes[index], GUEST_BASE + at, length, flags, indexes[index + 1]);
      return at + length;
    }, start);
    if (isIndirect) this.putDescriptor(this.table, taken[0], GUEST_BASE + table, 16 * lengths.length, INDIRECT);

    const answer = new Promise((resolve) => {
      this.pending.set(taken[0], (writtenBytes) => {
        resolve({ status: output.at(-1), data: Buffer.from(output.subarray(0, -1)), writtenBytes });
        this.free.push(...taken);
        this.ram.free(start);
        if (isIndirect) this.ram.free(table);
      });
    });
    this.offer(taken[0]);
    return Object.assign(answer, { head: taken[0], input: bytes.subarray(start + 16, start + inputBytes) });
  }

  async read(offset: number, length: number) {
    return (await this.succeed({ type: Type.read, offset, outputBytes: length })).data;
  }

  async write(offset: number, data: Uint8Array) {
    await this.succeed({ type: Type.write, offset, data });
  }

  async succeed(order: Order) {
    const answer = await this.submit(order);
    if (answer.status !== 0) throw new Error(`A request of type ${order.type} got status ${answer.status}`);
    return answer;
  }

  /** For a test that damages the ring, and so cannot tell what the answers mean. */
  ignoreAnswers() {
    this.watch.close();
  }

  close() {
    this.isClosed = true;
    this.watch.close();
    for (const descriptor of [this.kick, this.call, this.error]) closeSync(descriptor);
  }

  private onInterrupt() {
    if (drain(this.call)) setImmediate(() => this.isClosed || this.collect());
  }

  private collect() {
    while (this.usedIndex !== this.answeredIndex) {
      const at = this.used + 4 + 8 * (this.usedIndex % this.size);
      const head = this.ram.bytes.readUInt32LE(at);
      if (!this.pending.has(head)) throw new Error(`Request ${head} was answered, and is not in flight`);
      this.pending.get(head)(this.ram.bytes.readUInt32LE(at + 4));
      this.pending.delete(head);
      this.usedIndex = (this.usedIndex + 1) & 0xffff;
      this.store(this.available + 4 + 2 * this.size, this.usedIndex);
    }
  }

  private load(at: number) {
    return Atomics.load(this.words, at / 2);
  }

  private store(at: number, value: number) {
    Atomics.store(this.words, at / 2, value);
  }
}

function drain(eventfd: number) {
  try {
    return readSync(eventfd, Buffer.alloc(8)) > 0;
  } catch {
    return false;
  }
}

/** The body of a trim or a write of zeros. */
export function rangesOf(...ranges: [offset: number, length: number, flags?: number][]) {
  const words = ranges.flatMap(([offset, length, flags = 0]) => [offset / 512, length / 512 + flags * 2 ** 32]);
  return Buffer.from(new BigUint64Array(words.map(BigInt)).buffer);
}
