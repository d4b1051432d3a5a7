// 0           4           6             8          16           24           28
// | u32 magic | u16 flags | u16 command | u64 cookie | u64 offset | u32 length | a write's payload
import type { Arrival } from '#block-device';
import { Command, CommandFlag, Errno, int32At, Magic, MAX_PAYLOAD_BYTES, ProtocolViolation } from './protocol.js';
import { COMMAND_NAMES, type NbdCommandName } from './stats.js';

export const REQUEST_BYTES = 28;

/** A connection decodes every request into the same object. One that outlives its turn is copied. */
export class Request {
  flags = 0;
  command = 0;
  /** The cookie is opaque, and too wide for one number. */
  cookieHigh = 0;
  cookieLow = 0;
  /** Inexact above 2^53. That does no harm, since no device is so large. */
  offset = 0;
  length = 0;
  arrival: Arrival = { ticket: 0, earliestTicket: 0, doubtUntilMs: 0 };
  /** When it was admitted, if its latency is being sampled; otherwise negative. */
  startMs = -1;

  get name(): NbdCommandName {
    return COMMAND_NAMES[Math.min(this.command, COMMAND_NAMES.length - 1)];
  }

  decode(bytes: Uint8Array, at: number): void {
    if (int32At(bytes, at) !== Magic.request) throw new ProtocolViolation('a request has the wrong magic number');
    const flagsAndCommand = int32At(bytes, at + 4);
    this.flags = flagsAndCommand >>> 16;
    this.command = flagsAndCommand & 0xffff;
    this.cookieHigh = int32At(bytes, at + 8);
    this.cookieLow = int32At(bytes, at + 12);
    this.offset = (int32At(bytes, at + 16) >>> 0) * 2 ** 32 + (int32At(bytes, at + 20) >>> 0);
    this.length = int32At(bytes, at + 24) >>> 0;
  }

  copy(): Request {
    return Object.assign(new Request(), this);
  }
}

/** Why a request failed: the error on the wire, and words for the clients that can show them. */
export interface Failure {
  readonly errno: number;
  readonly reason: string;
}

function invalid(reason: string): Failure {
  return { errno: Errno.EINVAL, reason };
}

const ALLOWED_FLAGS = new Uint8Array(Command.blockStatus + 1).fill(CommandFlag.fua);
ALLOWED_FLAGS[Command.read] |= CommandFlag.dontFragment;
ALLOWED_FLAGS[Command.writeZeroes] |= CommandFlag.noHole | CommandFlag.fastZero;
ALLOWED_FLAGS[Command.blockStatus] |= CommandFlag.requestOne;

interface Negotiated {
  readonly structuredReplies: boolean;
  readonly allocationContext: boolean;
}

/** What is wrong with the request, if anything. */
export function validate(request: Request, sizeBytes: number, negotiated: Negotiated): Failure | undefined {
  const { command, flags, offset, length } = request;
  if (command >= ALLOWED_FLAGS.length) return invalid('unknown command');
  if (flags & ~ALLOWED_FLAGS[command]) return invalid('a flag does not go with this command');
  if (flags & CommandFlag.dontFragment && !negotiated.structuredReplies) return invalid('DF needs structured replies');
  if (command === Command.flush) return offset === 0 && length === 0 ? undefined : invalid('a flush takes no range');

  if (length > MAX_PAYLOAD_BYTES && (command === Command.read || command === Command.write)) {
    const errno = command === Command.read && negotiated.structuredReplies ? Errno.EOVERFLOW : Errno.EINVAL;
    return { errno, reason: 'a read or write is at most 32 MiB' };
  }
  if (offset + length > sizeBytes) {
    const errno = command === Command.write || command === Command.writeZeroes ? Errno.ENOSPC : Errno.EINVAL;
    return { errno, reason: 'the range ends beyond the export' };
  }
  if (command === Command.blockStatus) {
    if (!negotiated.allocationContext) return invalid('no metadata context was selected');
    if (length === 0) return invalid('the range is empty');
  }
  return undefined;
}

const DEVICE_FAILURES = new Map<unknown, Failure>([
  ['ENOSPC', { errno: Errno.ENOSPC, reason: 'the device is full' }],
  ['EPERM', { errno: Errno.EPERM, reason: 'the device does not permit this' }],
  ['EINVAL', invalid('the device rejected the request')],
]);

/** The device's own message is for the log alone: it may name the host's files. */
export function failureOf(deviceError: unknown): Failure {
  const code = (deviceError as NodeJS.ErrnoException | null | undefined)?.code;
  return DEVICE_FAILURES.get(code) ?? { errno: Errno.EIO, reason: 'the device failed' };
}
