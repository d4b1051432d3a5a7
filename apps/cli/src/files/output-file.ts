import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { lstat, open, rename, writeFile, type FileHandle } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { messageOf } from '#system/errors';
import { Exit, Failure } from '../invocation/failure.js';
import { dataRuns } from './zeros.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Takes the pieces of a file in order. What lies between them is zeros. */
export type Sink = (position: number, bytes: Buffer) => Promise<void>;

/** Makes a sparse file that only its owner can read. It gets its name when it is whole, and otherwise leaves nothing. */
export async function writeSparseFile(
  path: string,
  { sizeBytes, mayReplace }: { sizeBytes: number; mayReplace: boolean },
  fill: (sink: Sink) => Promise<void>,
): Promise<void> {
  const existing = await lstat(path).catch(() => undefined);
  if (existing && !existing.isFile()) {
    throw new Failure(Exit.usage, `${path} is not a plain file; to write to it, export to - and redirect`);
  }
  if (existing && !mayReplace) throw new Failure(Exit.usage, `${path} exists; add --force to replace it`);
  await withDraft(path, async (handle, draftPath) => {
    await fill((position, bytes) => writeAroundZeros(handle, position, bytes));
    await handle.truncate(sizeBytes);
    await handle.sync();
    // Claims the name, which somebody may have taken meanwhile.
    if (!mayReplace) await writeFile(path, '', { flag: 'wx', mode: 0o600 });
    await rename(draftPath, path);
  });
}

export async function writeStandardOutput(sizeBytes: number, fill: (sink: Sink) => Promise<void>): Promise<void> {
  if (process.stdout.isTTY) throw new Failure(Exit.usage, 'Pages are not for a terminal; redirect them or name a file');
  const zeros = Buffer.alloc(2 ** 20);
  let writtenBytes = 0;
  const write = (bytes: Buffer): Promise<unknown> => {
    writtenBytes += bytes.length;
    // A failure ends the process from the stream's error handler.
    return new Promise((resolve) => process.stdout.write(bytes, resolve));
  };
  const sink: Sink = async (position, bytes) => {
    while (writtenBytes < position) await write(zeros.subarray(0, position - writtenBytes));
    await write(bytes);
  };
  await fill(sink);
  await sink(sizeBytes, Buffer.alloc(0));
}

async function withDraft(path: string, task: (handle: FileHandle, draftPath: string) => Promise<void>): Promise<void> {
  const draftPath = join(dirname(path), `.zswapd-export-${randomBytes(6).toString('hex')}`);
  const discard = (): void => rmSync(draftPath, { force: true });
  const onSignal = (signal: NodeJS.Signals): void => {
    discard();
    process.kill(process.pid, signal);
  };
  for (const signal of SIGNALS) process.once(signal, onSignal);
  const handle = await open(draftPath, 'wx', 0o600).catch((error: unknown) => {
    throw new Failure(Exit.usage, `Cannot write ${path}: ${messageOf(error).replace(/, open .*/, '')}`);
  });
  try {
    await task(handle, draftPath);
  } finally {
    discard();
    for (const signal of SIGNALS) process.off(signal, onSignal);
    await handle.close();
  }
}

async function writeAroundZeros(handle: FileHandle, position: number, bytes: Buffer): Promise<void> {
  for (const { start, data } of dataRuns(bytes)) {
    for (let done = 0; done < data.length;) {
      done += (await handle.write(data, done, data.length - done, position + start + done)).bytesWritten;
    }
  }
}
