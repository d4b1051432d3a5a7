import { closeSync, fstatSync, ftruncateSync } from 'node:fs';
import { Arena, ARENA_BYTES, KERNEL_PAGE_BYTES, madvise, type TableMemory } from '../arena.js';
import { messageOf, NoMemoryError } from '../errors.js';
import { bufferAt, callFailure, libc } from '../native.js';

const PROT_READ_WRITE = 3;
const MAP_SHARED = 1;
const MAP_FIXED_PRIVATE_ANONYMOUS = 0x32;
const MADV_POPULATE_READ = 22;
const MADV_POPULATE_WRITE = 23;
const PUNCH_HOLE_KEEP_SIZE = 3;
const [SEEK_DATA, SEEK_HOLE] = [3, 4];

type Call = (...values: (number | bigint)[]) => number | bigint;

const [mmap, munmap, fallocate, lseek] = [
  'intptr_t mmap(intptr_t, size_t, int, int, int, int64_t)',
  'int munmap(intptr_t, size_t)',
  'int fallocate(int, int, int64_t, int64_t)',
  'int64_t lseek(int, int64_t, int)',
].map((prototype) => libc?.bind<Call>(prototype) as Call);

const unmapper = new FinalizationRegistry<bigint>((address) => munmap(address, ARENA_BYTES));

class MappedArena extends Arena {
  constructor(
    private readonly file: MappedFile,
    readonly address: bigint,
    private readonly position: number,
  ) {
    super(bufferAt(address, ARENA_BYTES));
    unmapper.register(this.buffer, address);
  }

  /** Touching a page that a full tmpfs cannot give is SIGBUS, so each one is asked for first. */
  override reserve(offset: number): void {
    const page = new Uint8Array(this.buffer, offset, KERNEL_PAGE_BYTES);
    if (madvise?.(page, KERNEL_PAGE_BYTES, MADV_POPULATE_WRITE) === 0) return;
    // Linux before 5.14 lacks that advice, which also saves the page fault.
    if (fallocate(this.file.descriptor, 0, this.position + offset, KERNEL_PAGE_BYTES) === 0) return;
    throw new NoMemoryError(`Shared memory is full: ${callFailure('fallocate').message}`);
  }

  /** Advice would not do: it frees nothing in a shared mapping, or fails on locked memory. */
  override release(offset: number, length: number): boolean {
    return fallocate(this.file.descriptor, PUNCH_HOLE_KEEP_SIZE, this.position + offset, length) === 0;
  }
}

/** A table's memory in a sparse file on a tmpfs, one arena after another. It owns the descriptor. */
export class MappedFile implements TableMemory {
  private readonly arenas: MappedArena[] = [];

  constructor(public descriptor: number) {}

  arena(index: number): Arena {
    return (this.arenas[index] ??= this.map(index * ARENA_BYTES));
  }

  /** Reading a hole would fill it, and could be SIGBUS as well. */
  *leftPages(): Iterable<number> {
    const seek = (position: number, whence: number): number => Number(lseek(this.descriptor, position, whence));
    for (let start = seek(0, SEEK_DATA); start >= 0;) {
      const end = seek(start, SEEK_HOLE);
      this.populate(start, end);
      for (let page = start / KERNEL_PAGE_BYTES; page < end / KERNEL_PAGE_BYTES; page++) yield page;
      start = seek(end, SEEK_DATA);
    }
  }

  /** Views of the arenas may live on. They get private zeros, so that they neither crash nor reach the file. */
  close(): void {
    for (const { address } of Object.values(this.arenas)) {
      mmap(address, ARENA_BYTES, PROT_READ_WRITE, MAP_FIXED_PRIVATE_ANONYMOUS, -1, 0);
    }
    this.arenas.length = 0;
    closeSync(this.descriptor);
    this.descriptor = -1;
  }

  /** Recovery looks at nearly every page, and mapping them in one call is far quicker than a fault for each. */
  private populate(start: number, end: number): void {
    for (let index = Math.floor(start / ARENA_BYTES); index * ARENA_BYTES < end; index++) {
      const position = index * ARENA_BYTES;
      const run = this.arena(index).bytes.subarray(Math.max(0, start - position), end - position);
      madvise?.(run, run.length, MADV_POPULATE_READ);
    }
  }

  private map(position: number): MappedArena {
    try {
      const endBytes = position + ARENA_BYTES;
      if (fstatSync(this.descriptor).size < endBytes) ftruncateSync(this.descriptor, endBytes);
      const address = BigInt(mmap(0, ARENA_BYTES, PROT_READ_WRITE, MAP_SHARED, this.descriptor, position));
      if (address === -1n) throw callFailure('mmap');
      return new MappedArena(this, address, position);
    } catch (cause) {
      throw new NoMemoryError(`Cannot map shared memory: ${messageOf(cause)}`, { cause });
    }
  }
}
