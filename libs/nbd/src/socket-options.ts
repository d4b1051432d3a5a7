import type { Socket } from 'node:net';
import { libc } from '#system';

const [SOL_SOCKET, SO_SNDBUF] = [1, 7];
const [IPPROTO_TCP, TCP_KEEPINTVL, TCP_KEEPCNT] = [6, 5, 6];
/** With the default buffer, a reply of 256 KiB would take two turns to send. The kernel doubles this figure. */
const SEND_BUFFER_BYTES = 256 * 1024;
const KEEPALIVE_PROBES = 6;

const setsockopt = libc?.bind<(descriptor: number, level: number, name: number, value: Int32Array, size: 4) => number>(
  'int setsockopt(int, int, int, void *, int)',
);

/** Sets a new connection's socket up. `descriptor` is negative if it is not known. */
export function tuneSocket(socket: Socket, descriptor: number, keepAliveTimeoutMs: number): void {
  const set = (level: number, name: number, value: number): unknown =>
    descriptor >= 0 && setsockopt?.(descriptor, level, name, Int32Array.of(value), 4);
  // TCP sizes its buffers by itself, unless it is told a size.
  if (!socket.remoteAddress) return void set(SOL_SOCKET, SO_SNDBUF, SEND_BUFFER_BYTES);

  socket.setKeepAlive(true, Math.max(1000, keepAliveTimeoutMs / 2));
  // Node.js would give up ten seconds after the first probe, and so drop a client over a short outage of the network.
  set(IPPROTO_TCP, TCP_KEEPINTVL, Math.ceil(keepAliveTimeoutMs / 2 / KEEPALIVE_PROBES / 1000));
  set(IPPROTO_TCP, TCP_KEEPCNT, KEEPALIVE_PROBES);
}
