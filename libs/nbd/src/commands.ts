import { abandoned, type Arrival, type BlockDevice, type Completion, type Session } from '#block-device';
import { codeOf, messageOf, PAGE_SIZE } from '#system';
import type { Block } from './block-pool.js';
import type { ConnectionContext } from './context.js';
import { mapExtents } from './extents.js';
import type { Agreement } from './handshake.js';
import type { Parcel } from './outbox.js';
import { Command, CommandFlag, Errno } from './protocol.js';
import { Replies } from './replies.js';
import { failureOf, validate, type Failure, type Request } from './request.js';
import type { WritePayload } from './write-payload.js';

const READ_SLICE_BYTES = 64 * PAGE_SIZE;
const UNINTERRUPTED_WRITE_BYTES = 32 * PAGE_SIZE;

/** The first few requests of each command are timed, so that rare ones show up, and after that a sample. */
const ALWAYS_TIMED_COUNT = 16;
/** A prime, so that the sample does not fall in step with a client's queue depth. */
const TIMED_ONE_IN = 61;

/** The rest of a request, after the device has answered with a promise. It resolves to the reply's data, if any. */
type Remainder = Promise<Parcel[] | undefined>;

/** Carries out one connection's requests on its device, and answers each at most once. */
export class Commands {
  /** Requests that are waiting for the device, or for their next slice. The oldest comes first. */
  private readonly pending = new Set<Request>();
  private readonly device: BlockDevice;
  private readonly replies: Replies;

  constructor(
    private readonly connection: ConnectionContext,
    private readonly agreement: Agreement,
    private readonly session: Session,
  ) {
    this.device = session.device;
    this.replies = new Replies(connection.outbox, agreement.structuredReplies);
  }

  get isIdle(): boolean {
    return this.pending.size === 0;
  }

  get oldestArrival(): Arrival | undefined {
    return this.pending.values().next().value?.arrival;
  }

  validate(request: Request): Failure | undefined {
    return validate(request, this.device.sizeBytes, this.agreement);
  }

  /** Whether the request may start now. If so, it is counted; if not, it has to wait for room. */
  admit(request: Request, failure: Failure | undefined): boolean {
    const { account, server } = this.connection;
    const movesData = !failure && (request.command === Command.read || request.command === Command.write);
    if (this.pending.size >= server.limits.requestsInFlight) return false;
    if (!account.admits(movesData ? request.length : 0)) return false;
    const count = ++server.stats.requests[request.name];
    const timed = server.onLatency && (count <= ALWAYS_TIMED_COUNT || count % TIMED_ONE_IN === 0);
    request.startMs = timed ? performance.now() : -1;
    return true;
  }

  /** Runs a valid request that has no payload. */
  run(request: Request): void {
    const { command, length } = request;
    try {
      if (command === Command.flush) this.conclude(request, this.device.flush(), 0);
      else if (length === 0 || command === Command.cache) this.conclude(request, undefined, 0);
      else if (command === Command.read) this.read(request);
      else if (command === Command.blockStatus) this.blockStatus(request);
      else this.zero(request);
    } catch (error) {
      this.fail(request, error);
    }
  }

  write(request: Request, data: Uint8Array): void {
    try {
      // The bytes stay charged while the call is pending, since the device then holds a copy.
      const completion = this.session.write(request.arrival, request.offset, data);
      this.conclude(request, this.durable(request, completion), request.length);
    } catch (error) {
      this.fail(request, error);
    }
  }

  writeGathered(request: Request, payload: WritePayload): void {
    if (request.length <= UNINTERRUPTED_WRITE_BYTES) {
      this.write(request, payload.firstSlice);
      payload.release();
    } else {
      this.conclude(request, this.durable(request, this.writeSlices(request.copy(), payload)), request.length);
    }
  }

  refuse(request: Request, failure: Failure): void {
    this.connection.server.log('debug', 'Refused an NBD request', {
      ...this.describe(request),
      reason: failure.reason,
    });
    this.answerError(request, failure);
  }

  /** The device reads straight into the reply's place in the outgoing batch, which saves a copy. */
  private read(request: Request): void {
    if (request.length > READ_SLICE_BYTES) return this.follow(request, this.readSlices(request.copy()), request.length);
    const { outbox } = this.connection;
    const frameBytes = this.replies.readHeaderBytes + request.length;
    const block = outbox.reserve(frameBytes);
    const start = outbox.position;
    const end = start + frameBytes;
    this.replies.putReadHeader(block.bytes, start, request);
    const completion = this.session.read(
      request.offset,
      new Uint8Array(block.buffer, end - request.length, request.length),
    );
    if (completion) {
      outbox.surrender(block);
      this.follow(request, this.whenFilled(completion, block, start, end), block.bytes.length);
    } else {
      outbox.commit(frameBytes);
      this.succeeded(request);
    }
  }

  private async whenFilled(completion: Promise<void>, block: Block, start: number, end: number): Promise<Parcel[]> {
    try {
      await completion;
      return [{ block, start, end }];
    } catch (error) {
      this.connection.server.pool.release(block);
      throw error;
    }
  }

  /** Nothing is sent before the last slice has been read, because a simple reply cannot fail half way. */
  private async readSlices(request: Request): Promise<Parcel[]> {
    const { pool } = this.connection.server;
    const parcels: Parcel[] = [];
    try {
      for (let offset = request.offset, end = offset + request.length; offset < end;) {
        await this.connection.share.nextSlice();
        this.expectClient();
        const headerBytes = parcels.length === 0 ? this.replies.readHeaderBytes : 0;
        const length = Math.min(end - offset, READ_SLICE_BYTES - (offset % PAGE_SIZE));
        const block = pool.take(headerBytes + length);
        parcels.push({ block, start: 0, end: headerBytes + length });
        await this.session.read(offset, new Uint8Array(block.buffer, headerBytes, length));
        offset += length;
      }
    } catch (error) {
      for (const { block } of parcels) pool.release(block);
      throw error;
    }
    this.replies.putReadHeader(parcels[0].block.bytes, 0, request);
    return parcels;
  }

  private async writeSlices(request: Request, payload: WritePayload): Promise<void> {
    try {
      for (let offset = request.offset, end = offset + request.length; offset < end; payload.releaseFirstSlice()) {
        if (offset > request.offset) await this.connection.share.nextSlice();
        this.expectClient();
        const data = payload.firstSlice;
        await this.session.writeInTurns(request.arrival, offset, data);
        offset += data.length;
      }
    } finally {
      payload.release();
    }
  }

  private zero(request: Request): void {
    const options = { keepAllocated: (request.flags & CommandFlag.noHole) !== 0 };
    const completion = this.session.zero(request.arrival, request.offset, request.length, options);
    this.conclude(request, this.durable(request, completion), 0);
  }

  private blockStatus(request: Request): void {
    const onlyOne = (request.flags & CommandFlag.requestOne) !== 0;
    this.replies.extents(request, mapExtents(this.device, request.offset, request.length, onlyOne));
    this.succeeded(request);
  }

  /** Follows a change with a flush, if the client has asked for that. */
  private durable(request: Request, change: Completion): Completion {
    if (!(request.flags & CommandFlag.fua)) return change;
    return change ? this.flushAfter(change) : this.device.flush();
  }

  private async flushAfter(change: Promise<void>): Promise<void> {
    await change;
    this.expectClient();
    await this.device.flush();
  }

  private expectClient(): void {
    if (this.connection.link.isClosed) throw abandoned('its client has left');
  }

  private conclude(request: Request, completion: Completion, heldBytes: number): void {
    if (completion)
      return this.follow(
        request,
        completion.then(() => undefined),
        heldBytes,
      );
    this.replies.done(request);
    this.succeeded(request);
  }

  /** Answers the request when the rest of it is done. Other requests go on meanwhile. */
  private follow(reused: Request, remainder: Remainder, heldBytes: number): void {
    const { connection } = this;
    const request = reused.copy();
    this.pending.add(request);
    connection.account.charge(heldBytes);
    remainder
      .then(
        (parcels) => {
          if (parcels) connection.outbox.send(parcels);
          else this.replies.done(request);
          this.succeeded(request);
        },
        (error: unknown) => this.fail(request, error),
      )
      .catch((error: unknown) => connection.crash(error))
      .finally(() => {
        this.pending.delete(request);
        connection.outbox.flush();
        connection.account.refund(heldBytes);
      });
  }

  private succeeded(request: Request): void {
    const { stats } = this.connection.server;
    if (request.command === Command.read) stats.bytesRead += request.length;
    else if (request.command === Command.write) stats.bytesWritten += request.length;
    if (request.startMs >= 0) this.reportLatency(request);
  }

  private fail(request: Request, error: unknown): void {
    // QEMU hands any error to its guest, but repeats a request whose connection ends without an answer.
    if (this.connection.isStopping) return;
    if (codeOf(error) === 'ESHUTDOWN') return this.connection.drop(messageOf(error));
    const failure = failureOf(error);
    const fields = { ...this.describe(request), error: messageOf(error) };
    if (failure.errno === Errno.EIO) this.connection.server.log('error', 'A device failed an NBD request', fields);
    else this.connection.server.log('warn', 'A device refused an NBD request', fields);
    this.answerError(request, failure);
  }

  private answerError(request: Request, failure: Failure): void {
    this.replies.error(request, failure);
    this.connection.server.stats.errors[request.name]++;
    if (request.startMs >= 0) this.reportLatency(request);
  }

  private reportLatency(request: Request): void {
    try {
      this.connection.server.onLatency?.(request.name, (performance.now() - request.startMs) / 1000);
    } catch (error) {
      // The request has its reply already, and must not get a second one.
      this.connection.server.log('error', 'The NBD latency observer failed', { error: messageOf(error) });
    }
  }

  private describe({ name, offset, length }: Request): object {
    return { export: this.agreement.exportName, command: name, offset, length };
  }
}
