import type { Arrival } from '#block-device';
import type { Commands } from './commands.js';
import type { ConnectionContext } from './context.js';
import { Command, MAX_PAYLOAD_BYTES, ProtocolViolation } from './protocol.js';
import { type Failure, Request, REQUEST_BYTES } from './request.js';
import { isAtomic, WritePayload } from './write-payload.js';

/** The payload of a refused write is skipped up to this size. Beyond it, the header is taken to be rubbish. */
const MAX_SKIPPED_BYTES = 2 * MAX_PAYLOAD_BYTES;

/** Cuts the client's bytes into requests, and starts each when there is room. One that arrives whole is not copied. */
export class RequestReader {
  private readonly request = new Request();
  private readonly splitHeader = new Uint8Array(REQUEST_BYTES);
  private splitHeaderBytes = 0;
  private payload: WritePayload | undefined;
  private skipped: { remainingBytes: number; failure: Failure } | undefined;

  constructor(
    private readonly connection: ConnectionContext,
    private readonly commands: Commands,
  ) {}

  get isMidPayload(): boolean {
    return this.payload !== undefined;
  }

  /** Of the request that has arrived in part. */
  get arrival(): Arrival | undefined {
    return this.splitHeaderBytes > 0 || this.payload ? this.request.arrival : undefined;
  }

  get payloadSinceMs(): number {
    return this.payload?.sinceMs ?? Infinity;
  }

  /** Takes one request, or a part of one, and returns where it stopped: at `start`, if the request has to wait. */
  step(bytes: Uint8Array, start: number, end: number, arrival: Arrival): number {
    if (this.payload) return this.gather(this.payload, bytes, start, end);
    if (this.skipped) return this.skip(this.skipped, start, end);

    if (this.splitHeaderBytes === 0) this.request.arrival = arrival;
    const headerEnd = start + REQUEST_BYTES - this.splitHeaderBytes;
    if (this.splitHeaderBytes === 0 && headerEnd <= end) {
      this.request.decode(bytes, start);
    } else {
      this.splitHeader.set(bytes.subarray(start, Math.min(headerEnd, end)), this.splitHeaderBytes);
      if (headerEnd > end) {
        this.splitHeaderBytes += end - start;
        return end;
      }
      this.request.decode(this.splitHeader, 0);
    }

    const failure = this.commands.validate(this.request);
    if (!this.commands.admit(this.request, failure)) return start;
    this.splitHeaderBytes = 0;
    return this.begin(failure, bytes, headerEnd, end);
  }

  /** Forgets a request that will never arrive whole. It has changed nothing. */
  abandon(): void {
    const { payload } = this;
    this.payload = this.skipped = undefined;
    this.splitHeaderBytes = 0;
    if (!payload) return;
    payload.release();
    this.connection.account.refund(this.request.length);
  }

  private begin(failure: Failure | undefined, bytes: Uint8Array, start: number, end: number): number {
    const { request, commands, connection } = this;
    if (request.command === Command.disconnect) {
      connection.finish();
    } else if (request.command !== Command.write || request.length === 0) {
      if (failure) commands.refuse(request, failure);
      else commands.run(request);
    } else if (failure) {
      if (request.length > MAX_SKIPPED_BYTES)
        throw new ProtocolViolation(`it began a write of ${request.length} bytes`);
      this.skipped = { remainingBytes: request.length, failure };
    } else if (start + request.length <= end && isAtomic(request)) {
      commands.write(request, new Uint8Array(bytes.buffer, bytes.byteOffset + start, request.length));
      return start + request.length;
    } else {
      connection.account.charge(request.length);
      this.payload = new WritePayload(request, connection.server.pool);
    }
    return start;
  }

  private gather(payload: WritePayload, bytes: Uint8Array, start: number, end: number): number {
    const stop = payload.fill(bytes, start, end);
    if (payload.isComplete) {
      this.payload = undefined;
      this.connection.account.refund(this.request.length);
      this.commands.writeGathered(this.request, payload);
    }
    return stop;
  }

  /** The refusal waits for the end of the payload: clients do not expect a reply while they are still sending. */
  private skip(skipped: { remainingBytes: number; failure: Failure }, start: number, end: number): number {
    const count = Math.min(end - start, skipped.remainingBytes);
    skipped.remainingBytes -= count;
    if (skipped.remainingBytes === 0) {
      this.skipped = undefined;
      this.commands.refuse(this.request, skipped.failure);
    }
    return start + count;
  }
}
