import type { ConnectionOptions } from 'node:tls';
import {
  type Address,
  COMMAND,
  FLAG,
  OPTION,
  REPLY,
  type RequestFields,
  requestFrame,
  sized,
  u16,
  u32,
  Wire,
} from './wire.js';

const ERROR_NAMES: Record<number, string> = {
  1: 'EPERM',
  5: 'EIO',
  22: 'EINVAL',
  28: 'ENOSPC',
  75: 'EOVERFLOW',
  108: 'ESHUTDOWN',
};

/** The server's refusal. `code` is a name such as `ENOSPC`, or for an option such as `unknown` or `policy`. */
export class NbdError extends Error {
  constructor(
    readonly code: string,
    readonly errno: number,
    detail: string,
  ) {
    super(detail ? `${code}: ${detail}` : code);
  }
}

export interface ClientOptions {
  /** Structured replies and block status. On by default; Linux's client does without. */
  structured?: boolean;
  tls?: ConnectionOptions;
}

async function negotiate(wire: Wire, option: number, ...fields: Buffer[]) {
  const replies = await wire.option(option, ...fields);
  const { type, body } = replies[replies.length - 1];
  if (type === REPLY.ack) return replies;
  const [name] = Object.entries(REPLY).find(([, value]) => value === type) ?? [String(type)];
  throw new NbdError(name, type, body.toString());
}

async function withGreeted<T>(address: Address, { tls }: ClientOptions, use: (wire: Wire) => Promise<T>): Promise<T> {
  const wire = await Wire.greeted(address);
  try {
    if (tls) {
      await negotiate(wire, OPTION.startTls);
      await wire.secure(tls);
    }
    return await use(wire);
  } catch (error) {
    wire.socket.destroy();
    throw error;
  }
}

export function listExports(address: Address, options: ClientOptions = {}): Promise<string[]> {
  return withGreeted(address, options, async (wire) => {
    const replies = await negotiate(wire, OPTION.list);
    wire.socket.destroy();
    return replies.slice(0, -1).map(({ body }) => body.toString('utf8', 4, 4 + body.readUInt32BE()));
  });
}

export function connect(address: Address, exportName = '', options: ClientOptions = {}): Promise<NbdClient> {
  const { structured = true } = options;
  return withGreeted(address, options, async (wire) => {
    if (structured) {
      await negotiate(wire, OPTION.structured);
      await negotiate(wire, OPTION.setMeta, sized(exportName), u32(1), sized('base:allocation'));
    }
    const [{ body }] = await negotiate(wire, OPTION.go, sized(exportName), u16(0));
    return new NbdClient(wire, Number(body.readBigUInt64BE(2)), structured);
  });
}

interface Pending {
  fields: RequestFields;
  resolve(body: Buffer): void;
  reject(error: unknown): void;
}

/** A strict NBD client for tests. Calls may overlap; a malformed reply or a closed socket rejects all that are pending. */
export class NbdClient {
  static readonly connect = connect;
  /** Resolves when the connection has closed, whichever side did it. */
  readonly closed: Promise<void>;
  private readonly pending = new Map<bigint, Pending>();
  /** Too wide for a number, and negative if taken as signed. */
  private nextCookie = 0xfedcba98_f6543211n;
  private failure: unknown;

  constructor(
    private readonly wire: Wire,
    readonly sizeBytes: number,
    private readonly structured: boolean,
  ) {
    this.closed = this.receiveReplies();
  }

  read(offset: number, length: number): Promise<Buffer> {
    return this.request({ command: COMMAND.read, offset, length });
  }

  async write(offset: number, data: Uint8Array, { fua = false } = {}): Promise<void> {
    await this.request({ command: COMMAND.write, offset, length: data.length, flags: fua ? FLAG.fua : 0 }, data);
  }

  async flush(): Promise<void> {
    await this.request({ command: COMMAND.flush });
  }

  async trim(offset: number, length: number): Promise<void> {
    await this.request({ command: COMMAND.trim, offset, length });
  }

  async zero(offset: number, length: number): Promise<void> {
    await this.request({ command: COMMAND.zero, offset, length });
  }

  /** The server's answer to one request, which may end before the range does. */
  async blockStatus(
    offset: number,
    length: number,
    { one = false } = {},
  ): Promise<{ length: number; hole: boolean }[]> {
    const body = await this.request({ command: COMMAND.blockStatus, offset, length, flags: one ? FLAG.requestOne : 0 });
    return Array.from({ length: (body.length - 4) / 8 }, (_, index) => ({
      length: body.readUInt32BE(4 + 8 * index),
      hole: body.readUInt32BE(8 + 8 * index) === 3,
    }));
  }

  /** Sends any request, valid or not, and resolves to the data of its reply. */
  request(fields: RequestFields, payload: Uint8Array = Buffer.alloc(0)): Promise<Buffer> {
    if (this.failure) return Promise.reject(this.failure);
    const cookie = this.nextCookie++;
    this.wire.send(requestFrame({ ...fields, cookie }), payload);
    return new Promise((resolve, reject) => this.pending.set(cookie, { fields, resolve, reject }));
  }

  /** Says goodbye, and waits for the server to answer what is pending and close. */
  close(): Promise<void> {
    if (this.wire.socket.writable) this.wire.socket.end(requestFrame({ command: COMMAND.disconnect }));
    return this.closed;
  }

  /** Vanishes without a word. */
  destroy(): void {
    this.wire.socket.destroy();
  }

  private async receiveReplies(): Promise<void> {
    try {
      for (;;) {
        const header = await this.wire.receive(16);
        const cookie = header.readBigUInt64BE(8);
        const pending = this.pending.get(cookie);
        if (!pending) throw new Error('A reply has an unknown cookie');
        const isChunk = header.readUInt32BE() === 0x668e33ef;
        const result = await (isChunk ? this.chunk(header, pending.fields) : this.simple(header, pending.fields));
        this.pending.delete(cookie);
        if (result instanceof NbdError) pending.reject(result);
        else pending.resolve(result);
      }
    } catch (error) {
      this.failure = error;
      this.destroy();
      for (const { reject } of this.pending.values()) reject(error);
    }
  }

  private async simple(header: Buffer, { command, length = 0 }: RequestFields): Promise<Buffer | NbdError> {
    if (header.readUInt32BE() !== 0x67446698) throw new Error('A reply has the wrong magic number');
    if (this.structured && command === COMMAND.read) throw new Error('A simple reply to a structured read');
    const errno = header.readUInt32BE(4);
    if (errno) return new NbdError(ERROR_NAMES[errno], errno, '');
    return this.wire.receive(command === COMMAND.read ? length : 0);
  }

  private async chunk(header: Buffer, { command, offset = 0, length = 0 }: RequestFields): Promise<Buffer | NbdError> {
    if (!this.structured || header.readUInt16BE(4) !== 1) throw new Error('An unexpected or unfinished chunk');
    const type = header.readUInt16BE(6);
    const body = await this.wire.receive((await this.wire.receive(4)).readUInt32BE());
    if (type === 0x8001 && body.length === 6 + body.readUInt16BE(4)) {
      return new NbdError(ERROR_NAMES[body.readUInt32BE()], body.readUInt32BE(), body.toString('utf8', 6));
    }
    if (type === 5 && command === COMMAND.blockStatus) return body;
    if (type === 0 && length === 0 && body.length === 0) return body;
    if (type === 1 && length > 0 && body.length === 8 + length && body.readBigUInt64BE() === BigInt(offset)) {
      return body.subarray(8);
    }
    throw new Error(`A chunk of type ${type} does not fit its request`);
  }
}
