/** What clients can cost the server. */
export interface NbdLimits {
  /** Open connections, over all listeners. One more is closed at once. */
  readonly connections: number;
  /** From connecting to opening an export, TLS included. */
  readonly handshakeTimeoutMs: number;
  /** The payload of one handshake option. */
  readonly optionBytes: number;
  /** Options in one handshake. */
  readonly optionCount: number;
  /** Unfinished requests of one connection. Further ones wait. */
  readonly requestsInFlight: number;
  /** Payloads and unsent replies of one connection. Further requests wait. */
  readonly connectionBytesInFlight: number;
  /** The same over all connections. Each may still run one small request at a time, and each device one of any size. */
  readonly serverBytesInFlight: number;
  /** Input of one connection that has been read, and waits for its turn. The socket is then paused. */
  readonly connectionBytesReadAhead: number;
  /** The same over all connections. Each may still hold 128 KiB. */
  readonly serverBytesReadAhead: number;
  /** How long a client may sit on memory that others are waiting for, before it is dropped. */
  readonly stallTimeoutMs: number;
  /** How long a client on TCP may be idle and answer no keepalive probe. */
  readonly keepAliveTimeoutMs: number;
  /** How long `close()` waits for requests that have begun. */
  readonly shutdownTimeoutMs: number;
}

const DEFAULT_LIMITS: NbdLimits = {
  connections: 1024,
  handshakeTimeoutMs: 10_000,
  optionBytes: 64 * 1024,
  optionCount: 4096,
  requestsInFlight: 128,
  connectionBytesInFlight: 40 * 2 ** 20,
  serverBytesInFlight: 256 * 2 ** 20,
  connectionBytesReadAhead: 8 * 2 ** 20,
  serverBytesReadAhead: 32 * 2 ** 20,
  stallTimeoutMs: 10_000,
  keepAliveTimeoutMs: 120_000,
  shutdownTimeoutMs: 5000,
};

/** Node.js fires a longer timer at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;

export function withDefaults(chosen: Partial<NbdLimits> = {}): NbdLimits {
  const limits = { ...DEFAULT_LIMITS };
  for (const name of Object.keys(limits) as (keyof NbdLimits)[]) {
    const value = chosen[name] ?? limits[name];
    const most = name.endsWith('Ms') ? MAX_TIMEOUT_MS : Number.MAX_SAFE_INTEGER;
    if (!Number.isInteger(value) || value < 1 || value > most) {
      throw new RangeError(`The NBD limit ${name} must be a whole number from 1 to ${most}, not ${value}`);
    }
    limits[name] = value;
  }
  return limits;
}
