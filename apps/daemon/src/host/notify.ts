import { execFile } from 'node:child_process';
import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { codeOf, libc, messageOf, Mutex } from '#system';
import type { Logger } from '../log/logger.js';
import { systemCall } from './system-calls.js';

const AF_UNIX = 1;
const SOCK_DGRAM = 2;
const SOCK_CLOEXEC = 0x8_0000;
const MSG_DONTWAIT = 0x40;
const PATIENCE_MS = 90_000;
const RETRY_MS = 100;

const socket = systemCall('socket', 'int, int, int');
const sendto = systemCall('sendto', 'int, void *, size_t, int, void *, uint32_t');

const turns = new Mutex();

/** Tells systemd what the daemon is doing, if systemd has asked. Messages keep their order. A failure is only logged. */
export function notify(state: 'READY' | 'RELOADING' | 'STOPPING', logger: Logger): void {
  const fields = [`${state}=1`];
  if (state === 'RELOADING') fields.push(`MONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
  void sendFields(fields, logger);
}

/** Resolves once this message, and all before it, are sent or given up. */
export async function sendFields(fields: string[], logger: Logger): Promise<void> {
  const address = process.env.NOTIFY_SOCKET;
  if (!address) return;
  await turns
    .run(() => send(address, fields))
    .catch((error: unknown) => logger.warn(`Cannot send ${fields[0]} to systemd at ${address}: ${messageOf(error)}`));
}

async function send(address: string, fields: string[]): Promise<unknown> {
  // Node.js has no Unix datagram sockets of its own.
  if (!libc || !/^[/@]/.test(address)) return promisify(execFile)('systemd-notify', fields, { timeout: PATIENCE_MS });
  for (let waitedMs = 0; ; waitedMs += RETRY_MS) {
    try {
      return sendDatagram(address, Buffer.from(fields.join('\n')));
    } catch (error) {
      // The socket's queue is full while systemd is busy.
      if (codeOf(error) !== 'EAGAIN' || waitedMs >= PATIENCE_MS) throw error;
      await sleep(RETRY_MS);
    }
  }
}

function sendDatagram(address: string, message: Buffer): void {
  const family = new Uint8Array(Uint16Array.of(AF_UNIX).buffer);
  const target = Buffer.concat([family, Buffer.from(address.replace(/^@/, '\0'))]);
  const descriptor = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
  try {
    sendto(descriptor, message, message.length, MSG_DONTWAIT, target, target.length);
  } finally {
    closeSync(descriptor);
  }
}
