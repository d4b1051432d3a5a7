// The client's side of the wire. It spells out its own numbers, so that a wrong constant in the server cannot hide.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';

export type Address = { readonly path: string } | { readonly host: string; readonly port: number };

export const OPTION = {
  exportName: 1,
  abort: 2,
  list: 3,
  startTls: 5,
  info: 6,
  go: 7,
  structured: 8,
  listMeta: 9,
  setMeta: 10,
};
export const REPLY = {
  ack: 1,
  server: 2,
  info: 3,
  meta: 4,
  unsupported: 0x80000001,
  policy: 0x80000002,
  invalid: 0x80000003,
  tlsRequired: 0x80000005,
  unknown: 0x80000006,
  tooBig: 0x80000009,
};
export const COMMAND = { read: 0, write: 1, disconnect: 2, flush: 3, trim: 4, cache: 5, zero: 6, blockStatus: 7 };
export const FLAG = { fua: 1, noHole: 2, dontFragment: 4, requestOne: 8, fastZero: 16 };

export function u16(value: number): Buffer {
  return u64(value).subarray(6);
}

export function u32(value: number): Buffer {
  return u64(value).subarray(4);
}

export function u64(value: number | bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt(value));
  return bytes;
}

export function sized(text: string | Buffer): Buffer {
  return Buffer.concat([u32(Buffer.byteLength(text)), Buffer.from(text)]);
}

export function optionFrame(option: number, ...fields: Buffer[]): Buffer {
  return Buffer.concat([Buffer.from('IHAVEOPT'), u32(option), sized(Buffer.concat(fields))]);
}

export interface RequestFields {
  command: number;
  offset?: number | bigint;
  length?: number;
  flags?: number;
  cookie?: bigint;
}

export function requestFrame({ command, offset = 0, length = 0, flags = 0, cookie = 0n }: RequestFields): Buffer {
  return Buffer.concat([u32(0x25609513), u16(flags), u16(command), u64(cookie), u64(offset), u32(length)]);
}

export interface OptionReply {
  option: number;
  type: number;
  body: Buffer;
}

/** A socket with exact reads. It reads only while someone is waiting, so left alone it is a client that never reads. */
export class Wire {
  closed!: Promise<void>;
  socket!: Socket;
  private onProgress = () => {};

  static async connect(address: Address): Promise<Wire> {
    const wire = new Wire();
    wire.adopt(connect({ ...address, noDelay: true }));
    await once(wire.socket, 'connect');
    return wire;
  }

  /** Connects, checks the greeting and answers it. */
  static async greeted(address: Address, clientFlags = 3): Promise<Wire> {
    const wire = await Wire.connect(address);
    const greeting = await wire.receive(18);
    if (greeting.toString('latin1') !== 'NBDMAGICIHAVEOPT\0\x03') throw new Error('Not a fixed newstyle greeting');
    wire.send(u32(clientFlags));
    return wire;
  }

  send(...pieces: Uint8Array[]): void {
    this.socket.write(Buffer.concat(pieces));
  }

  async receive(length: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let missing = length; missing > 0;) {
      const piece: Buffer | null = this.socket.read(Math.min(missing, this.socket.readableLength));
      if (piece) {
        pieces.push(piece);
        missing -= piece.length;
      } else if (this.socket.destroyed) {
        throw new Error('The NBD connection has closed');
      } else {
        await new Promise<void>((resolve) => (this.onProgress = resolve));
      }
    }
    return Buffer.concat(pieces);
  }

  /** Everything that arrives until the server closes. */
  async rest(): Promise<Buffer> {
    const pieces: Buffer[] = [];
    this.onProgress = () => {
      for (let piece; (piece = this.socket.read());) pieces.push(piece);
    };
    this.onProgress();
    await this.closed;
    return Buffer.concat(pieces);
  }

  /** Sends an option, and returns the replies up to the final one. */
  option(option: number, ...fields: Buffer[]): Promise<OptionReply[]> {
    this.send(optionFrame(option, ...fields));
    return this.optionReplies();
  }

  async optionReplies(): Promise<OptionReply[]> {
    const replies: OptionReply[] = [];
    for (;;) {
      const header = await this.receive(20);
      if (header.readBigUInt64BE() !== 0x3e889045565a9n) throw new Error('Not an option reply');
      const type = header.readUInt32BE(12);
      replies.push({ option: header.readUInt32BE(8), type, body: await this.receive(header.readUInt32BE(16)) });
      if (type === REPLY.ack || type >= 2 ** 31) return replies;
    }
  }

  /** The TLS handshake that follows an acknowledged STARTTLS. */
  async secure(options: ConnectionOptions): Promise<void> {
    this.adopt(connectTls({ servername: 'localhost', ...options, socket: this.socket.removeAllListeners('readable') }));
    await once(this.socket, 'secureConnect');
  }

  private adopt(socket: Socket): void {
    this.socket = socket;
    this.closed = new Promise((resolve) => socket.once('close', () => resolve()));
    for (const event of ['readable', 'error', 'close']) socket.on(event, () => this.onProgress());
  }
}
