// client flags   | u32 flags |                                            once, after the greeting
// option         | u64 magic | u32 option | u32 n | n bytes |
// option reply   | u64 magic | u32 option | u32 type | u32 n | n bytes |
import type { NbdLimits } from './limits.js';
import { Magic, MAX_STRING_BYTES, OptionReply, ProtocolViolation } from './protocol.js';

const FLAGS_BYTES = 4;
const OPTION_HEADER_BYTES = 16;

export function uint16(value: number): Buffer {
  return Buffer.of(value >>> 8, value);
}

export function uint32(value: number): Buffer {
  return Buffer.of(value >>> 24, value >>> 16, value >>> 8, value);
}

export function uint64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(value);
  return bytes;
}

export function optionReply(option: number, type: number, ...fields: Buffer[]): Buffer {
  const body = Buffer.concat(fields);
  return Buffer.concat([uint64(Magic.optionReply), uint32(option), uint32(type), uint32(body.length), body]);
}

/** Turns one option down. The handshake goes on. */
export class OptionRefusal extends Error {
  constructor(
    readonly replyType: number,
    message: string,
  ) {
    super(message);
  }
}

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Reads the fields of an option's payload in order, and refuses the option if they do not add up. */
export class OptionPayload {
  private position = 0;

  constructor(private readonly bytes: Buffer) {}

  uint16(): number {
    return this.take(2).readUInt16BE();
  }

  uint32(): number {
    return this.take(4).readUInt32BE();
  }

  /** A string with its length in front. */
  string(): string {
    return this.text(this.uint32());
  }

  /** A string that fills the payload. */
  bareString(): string {
    return this.text(this.bytes.length);
  }

  expectEnd(): void {
    if (this.position < this.bytes.length) throw new OptionRefusal(OptionReply.invalid, 'The option is too long.');
  }

  private text(length: number): string {
    const bytes = this.take(length);
    if (length > MAX_STRING_BYTES) {
      throw new OptionRefusal(OptionReply.tooBig, `A name is longer than ${MAX_STRING_BYTES} bytes.`);
    }
    if (bytes.includes(0)) throw new OptionRefusal(OptionReply.invalid, 'A name contains a NUL.');
    try {
      return utf8.decode(bytes);
    } catch {
      throw new OptionRefusal(OptionReply.invalid, 'A name is not UTF-8.');
    }
  }

  private take(length: number): Buffer {
    if (length > this.bytes.length - this.position) {
      throw new OptionRefusal(OptionReply.invalid, 'The option is shorter than its fields.');
    }
    return this.bytes.subarray(this.position, (this.position += length));
  }
}

export interface OptionHandler {
  onClientFlags(flags: number): void;
  onOption(option: number, payload: OptionPayload): void;
  /** The option was not read, so the handshake cannot go on. */
  onExcess(option: number, reason: string): void;
}

/** Cuts the client's side of the handshake into frames, however it arrives. */
export class OptionReader {
  private frame = Buffer.alloc(FLAGS_BYTES);
  private filledBytes = 0;
  private onFrame = this.onFlags;
  private option = 0;
  private optionCount = 0;

  constructor(
    private readonly limits: NbdLimits,
    private readonly handler: OptionHandler,
  ) {}

  /** Takes bytes up to the end of the next frame, and returns where it stopped. */
  step(bytes: Uint8Array, start: number, end: number): number {
    const stop = Math.min(end, start + this.frame.length - this.filledBytes);
    this.frame.set(bytes.subarray(start, stop), this.filledBytes);
    this.filledBytes += stop - start;
    if (this.filledBytes === this.frame.length) this.onFrame(this.frame);
    return stop;
  }

  private expect(frameBytes: number, onFrame: (frame: Buffer) => void): void {
    this.frame = Buffer.alloc(frameBytes);
    this.filledBytes = 0;
    this.onFrame = onFrame;
    if (frameBytes === 0) this.onFrame(this.frame);
  }

  private onFlags(frame: Buffer): void {
    this.expect(OPTION_HEADER_BYTES, this.onHeader);
    this.handler.onClientFlags(frame.readUInt32BE());
  }

  private onHeader(frame: Buffer): void {
    if (frame.readBigUInt64BE() !== Magic.option) throw new ProtocolViolation('an option has the wrong magic number');
    const { optionBytes, optionCount } = this.limits;
    const length = frame.readUInt32BE(12);
    this.option = frame.readUInt32BE(8);
    if (length > optionBytes) this.handler.onExcess(this.option, `An option is longer than ${optionBytes} bytes.`);
    else if (++this.optionCount > optionCount) this.handler.onExcess(this.option, `More than ${optionCount} options.`);
    else this.expect(length, this.onPayload);
  }

  private onPayload(frame: Buffer): void {
    this.expect(OPTION_HEADER_BYTES, this.onHeader);
    this.handler.onOption(this.option, new OptionPayload(frame));
  }
}
