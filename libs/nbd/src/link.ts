import { writeSync } from 'node:fs';
import { Socket, type SocketConstructorOpts } from 'node:net';
import { createServer, type TlsOptions, type TLSSocket } from 'node:tls';
import type { Peer } from '#block-device';
import { tuneSocket } from './socket-options.js';

/** One buffer serves every connection, since each is done with the bytes, or has copied them, before the next read. */
const readBuffer = new Uint8Array(128 * 1024);

/** Closing with input unread resets the connection, and the client could lose the last replies. */
const LINGER_MS = 1000;

const NOTHING = new Uint8Array(0);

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
  /** Negative if it is not known. Once the socket is closed, it may belong to another connection. */
  private readonly descriptor: number;
  /** Whether bytes must go through the stream. */
  private readonly isStream: boolean;
  private lingerTimer: NodeJS.Timeout | undefined;

  /** `accepted` must not have read anything yet. */
  constructor(
    accepted: SocketWithHandle,
    mayUpgrade: boolean,
    keepAliveTimeoutMs: number,
    private readonly events: LinkEvents,
  ) {
    const descriptor = accepted._handle?.fd ?? -1;
    this.descriptor = descriptor;
    this.isStream = descriptor < 0 || mayUpgrade;
    tuneSocket(accepted, descriptor, keepAliveTimeoutMs);
    this.socket = this.isStream ? accepted.on('data', this.onData) : this.readInPlace(accepted);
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
    return this.isStream ? 0 : this.writeDirectly(bytes, start, end);
  }

  /** Closes if the kernel knows that the client has. A socket that is paused would not notice by itself. */
  probe(): void {
    if (this.descriptor >= 0) this.writeDirectly(NOTHING, 0, 0);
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

  private writeDirectly(bytes: Uint8Array, start: number, end: number): number {
    if (this.socket.destroyed) return 0;
    try {
      return writeSync(this.descriptor, bytes, start, end - start);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EAGAIN') this.destroy();
      return 0;
    }
  }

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
