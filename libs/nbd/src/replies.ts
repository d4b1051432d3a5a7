// simple reply   | u32 magic | u32 error            | u64 cookie | a read's data
// chunk          | u32 magic | u16 flags | u16 type | u64 cookie | u32 n | n bytes:
//   data           | u64 offset | data
//   block status   | u32 context | (u32 length, u32 state) ...
//   error          | u32 error | u16 n | text
// Every reply is a single frame, so a read is never fragmented.
import type { Extent } from '#block-device';
import type { Outbox } from './outbox.js';
import { ALLOCATION_CONTEXT_ID, Chunk, CHUNK_DONE, Command, Magic, putInt32, STATE_HOLE } from './protocol.js';
import type { Failure, Request } from './request.js';

const SIMPLE_BYTES = 16;
const CHUNK_BYTES = 20;

function putSimple(bytes: Uint8Array, at: number, request: Request, errno: number): void {
  putInt32(bytes, at, Magic.simpleReply);
  putInt32(bytes, at + 4, errno);
  putInt32(bytes, at + 8, request.cookieHigh);
  putInt32(bytes, at + 12, request.cookieLow);
}

function putChunk(bytes: Uint8Array, at: number, request: Request, type: number, bodyBytes: number): void {
  putInt32(bytes, at, Magic.chunk);
  putInt32(bytes, at + 4, (CHUNK_DONE << 16) | type);
  putInt32(bytes, at + 8, request.cookieHigh);
  putInt32(bytes, at + 12, request.cookieLow);
  putInt32(bytes, at + 16, bodyBytes);
}

/** Encodes replies, in the form that the client has negotiated. */
export class Replies {
  /** How much goes in front of a read's data. */
  readonly readHeaderBytes: number;

  constructor(
    private readonly outbox: Outbox,
    private readonly structured: boolean,
  ) {
    this.readHeaderBytes = structured ? CHUNK_BYTES + 8 : SIMPLE_BYTES;
  }

  putReadHeader(bytes: Uint8Array, at: number, request: Request): void {
    if (!this.structured) return putSimple(bytes, at, request, 0);
    putChunk(bytes, at, request, Chunk.data, 8 + request.length);
    putInt32(bytes, at + CHUNK_BYTES, Math.floor(request.offset / 2 ** 32));
    putInt32(bytes, at + CHUNK_BYTES + 4, request.offset);
  }

  /** Success, with no data. */
  done(request: Request): void {
    if (this.needsChunk(request)) this.chunk(request, Chunk.none, Buffer.alloc(0));
    else this.simple(request, 0);
  }

  error(request: Request, { errno, reason }: Failure): void {
    if (!this.needsChunk(request)) return this.simple(request, errno);
    const body = Buffer.alloc(6 + Buffer.byteLength(reason));
    body.writeUInt32BE(errno);
    body.writeUInt16BE(body.write(reason, 6), 4);
    this.chunk(request, Chunk.error, body);
  }

  extents(request: Request, extents: readonly Extent[]): void {
    const body = Buffer.alloc(4 + 8 * extents.length);
    let at = body.writeUInt32BE(ALLOCATION_CONTEXT_ID);
    for (const { length, hole } of extents)
      at = body.writeUInt32BE(hole ? STATE_HOLE : 0, body.writeUInt32BE(length, at));
    this.chunk(request, Chunk.blockStatus, body);
  }

  private needsChunk({ command }: Request): boolean {
    return this.structured && (command === Command.read || command === Command.blockStatus);
  }

  private simple(request: Request, errno: number): void {
    putSimple(this.outbox.reserve(SIMPLE_BYTES).bytes, this.outbox.position, request, errno);
    this.outbox.commit(SIMPLE_BYTES);
  }

  private chunk(request: Request, type: number, body: Uint8Array): void {
    const { bytes } = this.outbox.reserve(CHUNK_BYTES + body.length);
    putChunk(bytes, this.outbox.position, request, type, body.length);
    bytes.set(body, this.outbox.position + CHUNK_BYTES);
    this.outbox.commit(CHUNK_BYTES + body.length);
  }
}
