import { Arena, ARENA_BYTES, KERNEL_PAGE_BYTES, type TableMemory } from '../arena.js';
import { NoMemoryError } from '../errors.js';
import type { SharedMemory } from './shared-memory.js';

/** Wiped buffers. Making a new one for each arena of each copy would keep the garbage collector busy. */
const spareBuffers: ArrayBuffer[] = [];

class PretendArena extends Arena {
  readonly offsets = new Set<number>();

  constructor(private readonly memory: PretendMemory) {
    super(spareBuffers.pop());
  }

  override reserve(offset: number): void {
    if (this.memory.freeBytes() < KERNEL_PAGE_BYTES) throw new NoMemoryError('Shared memory is full');
    this.memory.usedBytes += KERNEL_PAGE_BYTES;
    this.offsets.add(offset);
  }

  override release(offset: number, length: number): boolean {
    this.bytes.fill(0, offset, offset + length);
    for (let page = offset; page < offset + length; page += KERNEL_PAGE_BYTES) {
      if (this.offsets.delete(page)) this.memory.usedBytes -= KERNEL_PAGE_BYTES;
    }
    return true;
  }
}

/** Shared memory that is only this process's own, for checks that need to know what a kill would have left. */
export class PretendMemory implements SharedMemory {
  readonly path = 'pretend memory';
  sizeBytes = Infinity;
  usedBytes = 0;

  private readonly tables = new Map<string, PretendArena[]>();
  private readonly files = new Map<string, Buffer>();

  /** What a kill would leave now. */
  copy(): PretendMemory {
    const copy = new PretendMemory();
    for (const [name, bytes] of this.files) copy.files.set(name, bytes);
    for (const [name, arenas] of this.tables) {
      const table = copy.table(name);
      arenas.forEach(({ offsets, bytes }, index) => {
        for (const offset of offsets) {
          table.arena(index).reserve?.(offset);
          table.arena(index).bytes.set(bytes.subarray(offset, offset + KERNEL_PAGE_BYTES), offset);
        }
      });
    }
    return copy;
  }

  freeBytes(): number {
    return this.sizeBytes - this.usedBytes;
  }

  isIntact(): boolean {
    return true;
  }

  names(): string[] {
    return [...this.tables.keys(), ...this.files.keys()];
  }

  table(name: string): TableMemory {
    const arenas = this.tables.get(name) ?? [];
    this.tables.set(name, arenas);
    const pagesOf = ({ offsets }: PretendArena, index: number): number[] =>
      [...offsets].map((offset) => (index * ARENA_BYTES + offset) / KERNEL_PAGE_BYTES);
    return { arena: (index) => (arenas[index] ??= new PretendArena(this)), leftPages: () => arenas.flatMap(pagesOf) };
  }

  read(name: string): Buffer | undefined {
    return this.files.get(name);
  }

  append(name: string, bytes: Uint8Array): void {
    this.files.set(name, Buffer.concat([this.files.get(name) ?? Buffer.alloc(0), bytes]));
  }

  replace(name: string, bytes: Uint8Array): void {
    this.files.set(name, Buffer.from(bytes));
  }

  remove(name: string): void {
    this.tables.get(name)?.forEach((arena) => {
      for (const offset of [...arena.offsets]) arena.release(offset, KERNEL_PAGE_BYTES);
    });
    this.tables.delete(name);
    this.files.delete(name);
  }

  close(): void {
    // It stays as it is for the next user.
  }

  /** Empties it, and lets other copies have its buffers. Nothing may use its tables afterwards. */
  recycle(): void {
    const arenas = [...this.tables.values()].flat();
    for (const name of this.names()) this.remove(name);
    spareBuffers.push(...arenas.map(({ buffer }) => buffer));
  }
}
