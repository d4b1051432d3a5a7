import { execFileSync } from 'node:child_process';
import { closeSync } from 'node:fs';
import { libc, messageOf } from '#system';
import type { Logger } from '../log/logger.js';
import { systemCall } from './system-calls.js';

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0x8_0000;
const HELPER_TIMEOUT_MS = 10_000;

const socket = systemCall('socket', 'int, int, int');
const sendto = systemCall('sendto', 'int, void *, size_t, int, void *, uint32_t');

/** Tells systemd what the daemon is doing, if systemd has asked. A failure is only logged. */
export function notify(state: 'READY' | 'RELOADING' | 'STOPPING', logger: Logger): void {
  const address = process.env.NOTIFY_SOCKET;
  if (!address) return;
  const fields = [`${state}=1`];
  if (state === 'RELOADING') fields.push(`MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
  try {
    // Node.js has no Unix datagram sockets of its own.
    if (libc && /^[/@]/.test(address)) sendDatagram(address, Buffer.from(fields.join('\n')));
    else execFileSync('systemd-notify', fields, { stdio: 'pipe', timeout: HELPER_TIMEOUT_MS });
  } catch (error) {
    logger.warn(`Cannot send ${fields[0]} to systemd at ${address}: ${messageOf(error)}`);
  }
}

function sendDatagram(address: string, message: Buffer): void {
  const family = new Uint8Array(Uint16Array.of(AF_UNIX).buffer);
  const target = Buffer.concat([family, Buffer.from(address.replace(/^@/, '\0'))]);
  const descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  try {
    sendto(descriptor, message, message.length, 0, target, target.length);
  } finally {
    closeSync(descriptor);
  }
}
