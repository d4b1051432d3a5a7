import { PAGE_SIZE } from '#system';
import { roundUp, type Extent } from '../extents/extent.js';
import { BackingError } from '../store/backing-error.js';
import { totalLength, type FileCalls } from '../threads/file-calls.js';
import { FreeRoom } from './free-room.js';

/** Keeps one file from growing into the room that its file system must keep free for saving pages. */
export class RoomGuard {
  private readonly room: FreeRoom;

  constructor(
    private readonly calls: FileCalls,
    private readonly path: string,
    private readonly fileSystem: number,
    private readonly reservedBytes: (fileSystem: number) => number,
  ) {
    this.room = FreeRoom.of(fileSystem);
  }

  /** Runs a write of the range, or fails with `ENOSPC` if its new blocks would take reserved room. */
  async admit(range: Extent, write: () => Promise<void>): Promise<void> {
    const keptBytes = this.reservedBytes(this.fileSystem);
    if (!(keptBytes > 0)) return write();
    const claimedBytes = await this.claim(wholeBlocksOf(range), keptBytes);
    try {
      await write();
    } finally {
      this.room.finish(claimedBytes);
    }
  }

  private async claim(blocks: Extent, keptBytes: number): Promise<number> {
    if (!this.room.isFresh) await this.measure();
    // While room is plentiful, it is cheapest to count every block as new.
    if (this.room.claim(blocks.length, keptBytes)) return blocks.length;

    const newBytes = await this.holeBytesIn(blocks);
    if (newBytes === 0) return 0;
    await this.measure();
    if (this.room.claim(newBytes, keptBytes)) return newBytes;
    throw new BackingError(`the last ${keptBytes} free bytes of its file system are kept for saving pages`, 'ENOSPC');
  }

  private measure(): Promise<void> {
    return this.room.measure(() => this.calls.call('freeBytes', this.calls.descriptor, this.path));
  }

  private async holeBytesIn(blocks: Extent): Promise<number> {
    const { calls } = this;
    const { lengthBytes, usedBytes } = await calls.call('stat', calls.descriptor);
    // A preallocated file has all its blocks, though Linux lists those that were never written among the holes.
    if (usedBytes >= lengthBytes && blocks.start + blocks.length <= lengthBytes) return 0;
    const filled =
      (await calls.call('dataExtents', calls.descriptor, blocks)) ??
      (await calls.call('nonZeroExtents', calls.descriptor, blocks));
    // The file's last block is whole even if the file ends inside it.
    const isAtEnd = ({ start, length }: Extent): boolean => start + length === lengthBytes;
    const tailBytes = filled.some(isAtEnd) ? roundUp(lengthBytes, PAGE_SIZE) - lengthBytes : 0;
    return blocks.length - totalLength(filled) - tailBytes;
  }
}

function wholeBlocksOf({ start, length }: Extent): Extent {
  const first = start - (start % PAGE_SIZE);
  return { start: first, length: roundUp(start + length, PAGE_SIZE) - first };
}
