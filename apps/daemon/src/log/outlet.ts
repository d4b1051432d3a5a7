import { constants, fstatSync, openSync, write, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { promisify } from 'node:util';
import { callFailure, codeOf, libc } from '#system';

const MAX_WAITING_BYTES = 2 ** 20;
const RETRY_MS = 50;
const MSG_DONTWAIT = 0x40;
const NEWLINE = Buffer.from('\n');

/** Tells how many of the bytes it has written. It fails with `EAGAIN` where a plain write would block. */
type Writer = (bytes: Buffer) => number | Promise<number>;

/**
 * Standard output or standard error, written without ever blocking: a reader that stalls must not stall the guests.
 * Lines wait in memory for a slow reader. Those that do not fit there, or cannot be written, are dropped and counted.
 */
export class Outlet {
  droppedLines = 0;
  /** Called when the lines get through again, with the number that were dropped in the meantime. */
  onRecovery: ((lineCount: number) => void) | undefined;

  private readonly writer: Writer;
  private readonly waiting: Buffer[] = [];
  private waitingBytes = 0;
  private reportedLines = 0;
  private isFailing = false;
  /** A full disk can cut a line short. The next one then starts with a line break, so that it can be parsed. */
  private isTorn = false;

  constructor(descriptor: number) {
    this.writer = writerFor(descriptor);
  }

  write(text: string | Uint8Array): void {
    const line = Buffer.from(text);
    if (this.waitingBytes + line.length > MAX_WAITING_BYTES) return void this.droppedLines++;
    this.waitingBytes += line.length;
    if (this.waiting.push(line) === 1) void this.writeWaiting();
  }

  /** Resolves once no line is waiting, or after `timeoutMs`. */
  async drained(timeoutMs: number): Promise<void> {
    const endMs = performance.now() + timeoutMs;
    while (this.waiting.length > 0 && performance.now() < endMs) await sleep(2);
  }

  /** While the reader keeps up, this runs to its end without a pause. */
  private async writeWaiting(): Promise<void> {
    while (this.waiting.length > 0) {
      const [line] = this.waiting;
      let rest = this.isTorn ? Buffer.concat([NEWLINE, line]) : line;
      this.isFailing = false;
      while (rest.length > 0 && !this.isFailing) {
        try {
          const written = this.writer(rest);
          rest = rest.subarray(typeof written === 'number' ? written : await written);
          this.isTorn = rest.length > 0;
        } catch (error) {
          if (codeOf(error) === 'EAGAIN') await sleep(RETRY_MS, undefined, { ref: false });
          else this.isFailing = true;
        }
      }
      if (this.isFailing) this.droppedLines++;
      this.waitingBytes -= line.length;
      this.waiting.shift();
    }
    this.reportDropped();
  }

  private reportDropped(): void {
    const lineCount = this.droppedLines - this.reportedLines;
    if (this.isFailing || lineCount === 0) return;
    this.reportedLines = this.droppedLines;
    this.onRecovery?.(lineCount);
  }
}

/**
 * The descriptor's own O_NONBLOCK is shared with every process that has inherited it, and any of them may clear it.
 * So a socket is told not to wait at each call, and a pipe or a terminal is opened anew.
 */
function writerFor(descriptor: number): Writer {
  const stats = fstatSync(descriptor);
  if (stats.isSocket() && libc) {
    const send = libc.bind<(...values: unknown[]) => number>('int send(int, void *, size_t, int)');
    return (bytes) => {
      const sentBytes = send(descriptor, bytes, bytes.length, MSG_DONTWAIT);
      if (sentBytes < 0) throw callFailure('send');
      return sentBytes;
    };
  }
  const own = stats.isFIFO() || isatty(descriptor) ? reopened(descriptor) : undefined;
  // Node.js has set O_NONBLOCK on pipes and sockets, which is the next best thing.
  if (own !== undefined || stats.isFIFO() || stats.isSocket()) return (bytes) => writeSync(own ?? descriptor, bytes);
  // A file ignores O_NONBLOCK, and its disk may hang. Another thread does the waiting.
  return async (bytes) => (await promisify(write)(descriptor, bytes)).bytesWritten;
}

/** Fails for the pipe or terminal of another user. */
function reopened(descriptor: number): number | undefined {
  try {
    return openSync(`/proc/self/fd/${descriptor}`, constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  } catch {
    return undefined;
  }
}
