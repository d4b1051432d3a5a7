import { writeSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { createServer, type TlsOptions, type TLSSocket } from 'node:tls';
import type { Peer } from '#block-device';
import { libc } from '#system';

/** One buffer serves every connection, since each is done with the bytes, or has copied them, before the next read. */
const readBuffer = new Uint8Array(128 * 1024);

/** Closing with input unread resets the connection, and the client could lose the last replies. */
const LINGER_MS = 1000;

const [SOL_SOCKET, SO_SNDBUF] = [1, 7];
/** With the default buffer, a reply of 256 KiB would take two turns to send. The kernel doubles this figure. */
const SEND_BUFFER_BYTES = Int32Array.of(256 * 1024);
const setsockopt = libc?.bind<(descriptor: number, level: number, name: number, value: Int32Array, size: 4) => number>(
  'int setsockopt(int, int, int, void *, int)',
);

/** Node.js does not document the handle, so everything here also works without it. */
type SocketWithHandle = Socket & { _handle?: { fd?: number } | null };

export interface LinkEvents {
  /** The first `length` of `bytes` have arrived. They are valid until the call returns. */
  onBytes(bytes: Uint8Array, length: number): void;
  /** The client will send no more. */
  onEnd(): void;
  onClose(): void;
  drop(reason: string): void;
}

/** A connection's socket, plain or TLS. Plain sockets bypass the stream machinery in both directions. */
export class Link {
  private socket: Socket;
  /** Negative when bytes must go through the stream. */
  private descriptor = -1;
  private lingerTimer: NodeJS.Timeout | undefined;

  /** `accepted` must not have read anything yet. */
  constructor(
    accepted: SocketWithHandle,
    mayUpgrade: boolean,
    private readonly events: LinkEvents,
  ) {
    const descriptor = accepted._handle?.fd ?? -1;
    // TCP sizes its buffers by itself, unless it is told a size.
    if (descriptor >= 0 && !accepted.remoteAddress)
      setsockopt?.(descriptor, SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES, 4);
    if (descriptor >= 0 && !mayUpgrade) {
      this.descriptor = descriptor;
      this.socket = this.readInPlace(accepted);
    } else {
      this.socket = accepted.on('data', this.onData);
    }
    this.watch(this.socket).on('close', () => {
      clearTimeout(this.lingerTimer);
      this.socket.destroy();
      events.onClose();
    });
    this.socket.resume();
  }

  get isClosed(): boolean {
    return this.socket.destroyed;
  }

  pause(): void {
    this.socket.pause();
  }

  resume(): void {
    this.socket.resume();
  }

  /** Sends what the kernel takes at once, and returns how much that was. No `writeLater` may be outstanding. */
  writeNow(bytes: Uint8Array, start: number, end: number): number {
    // Once the socket is closed, its descriptor may belong to another connection.
    if (this.descriptor < 0 || this.socket.destroyed) return 0;
    try {
      return writeSync(this.descriptor, bytes, start, end - start);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') this.destroy();
      return 0;
    }
  }

  /** `bytes` belong to the socket until `done` is called, which it is on failure too. */
  writeLater(bytes: Uint8Array, done: () => void): void {
    this.socket.write(bytes, done);
  }

  /** Runs the TLS handshake. If it fails, or the client's certificate does, the connection is dropped instead. */
  startTls(options: TlsOptions, onSecure: (peer: Peer) => void): void {
    const requestCert = options.ca !== undefined;
    // Only a tls.Server reports whether a certificate was verified. Checking it here lets the log say why not.
    const server = createServer({ ...options, requestCert, rejectUnauthorized: false });
    server.on('tlsClientError', (error) => this.events.drop(`TLS failed: ${error.message}`));
    server.on('secureConnection', (secure: TLSSocket) => {
      this.socket = this.watch(secure);
      if (requestCert && !secure.authorized) {
        return this.events.drop(`it has no valid certificate: ${String(secure.authorizationError)}`);
      }
      const commonName: unknown = requestCert ? secure.getPeerCertificate().subject?.CN : undefined;
      onSecure(typeof commonName === 'string' ? { commonName } : {});
      secure.on('data', this.onData);
    });
    server.emit('connection', this.socket.off('data', this.onData));
  }

  /** Closes in good order. Nothing may be left to send. */
  end(): void {
    if (this.lingerTimer || this.isClosed) return;
    this.lingerTimer = setTimeout(() => this.destroy(), LINGER_MS);
    this.socket.end().resume();
  }

  destroy(): void {
    this.socket.destroy();
  }

  private readonly onData = (bytes: Buffer): void => this.events.onBytes(bytes, bytes.length);

  private watch(socket: Socket): Socket {
    // A reset is how many clients say goodbye.
    return socket.on('end', () => this.events.onEnd()).on('error', () => socket.destroy());
  }

  /** `onread` can be set only when a socket is made, so the accepted one hands its handle over to a new one. */
  private readInPlace(accepted: SocketWithHandle): Socket {
    const handle = accepted._handle;
    accepted._handle = null;
    accepted.destroy();
    const onread = { buffer: readBuffer, callback: (length: number) => this.events.onBytes(readBuffer, length) };
    return new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
  }
}
