import { performance } from 'node:perf_hooks';
import type { Completion, Session } from '#block-device';
import { codeOf, messageOf, PAGE_SIZE } from '#system';
import type { DiskSettings, ServerContext } from './context.js';
import { RingFault } from './protocol.js';
import { HEADER_BYTES, Status, type Range, type Request } from './request.js';
import { Block } from './system-calls.js';

const READ_PIECE_BYTES = 64 * PAGE_SIZE;
/** The most that a device takes whole or not at all. */
const WRITE_PIECE_BYTES = 512 * PAGE_SIZE;
const UNINTERRUPTED_WRITE_BYTES = 32 * PAGE_SIZE;
/** The first requests of each command are timed, and then one in this many, a prime that no queue depth divides. */
const TIMED_ONE_IN = 251;

const statusByte = new Block(1);

/** The most private memory that the request takes at a time. */
export function heldBytesOf({ command, length }: Request): number {
  return Math.min(length, command === 'write' ? WRITE_PIECE_BYTES : READ_PIECE_BYTES);
}

/**
 * Carries out one guest's requests on its device. The device sees only private copies: a guest may rewrite a page while
 * it is swapped out, and that must not come between the page's checksum and its compression.
 */
export class Commands {
  /** A guest that has not agreed to send flushes takes every answered write as durable. */
  flushesEachChange = true;

  /** @param onClosing is told that the device is closing; the request must stay unanswered */
  constructor(
    private readonly session: Session,
    private readonly server: ServerContext,
    private readonly disk: DiskSettings,
    private readonly onClosing: (reason: string) => void,
  ) {}

  begin(request: Request, descriptors: Uint32Array, head: number): void {
    request.decode(descriptors, head, this.session.device.sizeBytes);
    const count = ++this.server.stats.requests[request.command];
    const isTimed = this.server.onLatency && (count <= 16 || count % TIMED_ONE_IN === 0);
    request.startMs = isTimed ? performance.now() : -1;
  }

  /**
   * Does one piece of the request. Call it again until the request is finished, but after a promise only once that has
   * resolved. Guest memory is touched only within the call. After a `RingFault`, the call may be repeated.
   */
  advance(request: Request): Completion {
    if (request.status === undefined && request.pieceBytes === undefined) {
      try {
        const completion = this.startPiece(request);
        if (completion) return completion.catch((error: unknown) => this.fail(request, error));
      } catch (error) {
        if (error instanceof RingFault) throw error;
        // Through a promise, since a failure may end the connection, and with it the memory that our caller is using.
        return Promise.resolve().then(() => this.fail(request, error));
      }
    }
    this.concludePiece(request);
    if (request.status !== undefined) this.finish(request, request.status);
    return undefined;
  }

  private startPiece(request: Request): Completion {
    const { session } = this;
    const offset = request.offset + request.movedBytes;
    switch (request.command) {
      case 'read':
        return session.read(offset, this.nextPiece(request, offset, READ_PIECE_BYTES));
      case 'write': {
        const data = this.nextPiece(request, offset, WRITE_PIECE_BYTES);
        const isShort = data.length <= UNINTERRUPTED_WRITE_BYTES;
        return this.durable(
          isShort ? session.write(request, offset, data) : session.writeInTurns(request, offset, data),
        );
      }
      case 'trim':
      case 'write_zeroes': {
        const range = request.ranges.pop() as Range;
        request.pieceBytes = 0;
        return this.durable(session.zero(request, range.offset, range.length, range));
      }
      case 'get_id':
        return void this.nextPiece(request, 0, PAGE_SIZE).fill(0).write(this.disk.serial);
      default:
        request.pieceBytes = 0;
        return session.device.flush();
    }
  }

  /** Gives the request a block for its next piece, with the data in it if it is a write. */
  private nextPiece(request: Request, offset: number, maxBytes: number): Buffer {
    const length = Math.min(request.length - request.movedBytes, maxBytes - (offset % PAGE_SIZE));
    const block = this.server.blocks.take(length);
    if (request.command === 'write') request.chain.read(HEADER_BYTES + request.movedBytes, block, length);
    request.block = block;
    request.pieceBytes = length;
    return length === block.bytes.length ? block.bytes : block.bytes.subarray(0, length);
  }

  private concludePiece(request: Request): void {
    const { block, pieceBytes = 0 } = request;
    if (request.status === undefined) {
      if (block && request.command !== 'write') request.chain.write(request.movedBytes, block, pieceBytes);
      request.movedBytes += pieceBytes;
      if (request.movedBytes === request.length && request.ranges.length === 0) request.status = Status.ok;
    }
    if (block) this.server.blocks.release(block);
    request.block = request.pieceBytes = undefined;
  }

  private finish(request: Request, status: Status): void {
    const { chain, command } = request;
    const { stats, onLatency } = this.server;
    statusByte.bytes[0] = status;
    chain.write(chain.totalBytes - chain.readableBytes - 1, statusByte, 1);
    request.isFinished = true;
    if (status !== Status.ok) stats.errors[command]++;
    else if (command === 'read') stats.bytesRead += request.length;
    else if (command === 'write') stats.bytesWritten += request.length;
    if (request.startMs >= 0) onLatency?.(command, (performance.now() - request.startMs) / 1000);
  }

  private durable(change: Completion): Completion {
    if (!this.flushesEachChange) return change;
    const { device } = this.session;
    return change ? change.then(() => device.flush()) : device.flush();
  }

  private fail(request: Request, error: unknown): void {
    const code = codeOf(error);
    if (code === 'ESHUTDOWN') return this.onClosing(messageOf(error));
    request.status = Status.ioError;
    const { command, offset, length } = request;
    const fields = { command, offset, length, error: messageOf(error) };
    if (code === 'ENOSPC') this.disk.log('warn', 'A device refused a vhost-user request', fields);
    else this.disk.log('error', 'A device failed a vhost-user request', fields);
  }
}
