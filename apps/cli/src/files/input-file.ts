import { open, stat, type FileHandle } from 'node:fs/promises';
import { messageOf } from '#system/errors';
import { diskLength } from '#system/files';
import { Exit, Failure } from '../invocation/failure.js';

/** A file or a disk: something whose size is known before it is read. */
export class InputFile {
  private constructor(
    private readonly path: string,
    private readonly handle: FileHandle,
    readonly sizeBytes: number,
  ) {}

  static async use<T>(path: string, task: (file: InputFile) => Promise<T>): Promise<T> {
    const refuse = (cause: unknown): never => {
      throw new Failure(Exit.usage, `Cannot read ${path}: ${messageOf(cause)}`);
    };
    // Before opening, which for a pipe would wait for a writer.
    const stats = await stat(path).catch(refuse);
    if (!stats.isFile() && !stats.isBlockDevice()) refuse('it must be a file or a disk, whose size is known');
    const handle = await open(path).catch(refuse);
    try {
      return await task(new InputFile(path, handle, stats.isFile() ? stats.size : await diskSize(handle)));
    } finally {
      await handle.close();
    }
  }

  /** Fills all of `target`. */
  async read(position: number, target: Buffer): Promise<void> {
    for (let done = 0; done < target.length;) {
      const { bytesRead } = await this.handle.read(target, done, target.length - done, position + done);
      if (bytesRead === 0) throw new Failure(Exit.failed, `${this.path} has shrunk while it was being read`);
      done += bytesRead;
    }
  }
}

export function diskSize(handle: FileHandle): Promise<number> {
  return diskLength(async (position) => (await handle.read(Buffer.alloc(1), 0, 1, position)).bytesRead);
}
