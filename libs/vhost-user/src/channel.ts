// The socket to a front end. Node.js cannot pass descriptors, so this calls recvmsg and sendmsg itself.
//
//   A message    0 u32 type | 4 u32 flags | 8 u32 payload size | 12 payload
//   `envelope`   0 struct msghdr | 56 struct iovec | 72 struct cmsghdr | 88 i32 descriptors[8]
import { closeSync } from 'node:fs';
import { callFailure, watchDescriptor, type DescriptorWatch } from '#system';
import { ProtocolViolation } from './protocol.js';
import { Block, poll, recvmsg, sendmsg } from './system-calls.js';

const HEADER_BYTES = 12;
const MAX_PAYLOAD_BYTES = 4096;
const MAX_DESCRIPTORS = 8;
const Flag = { versionMask: 3, version: 1, reply: 4, wantsReply: 8 } as const;

const At = { vector: 16, vectorCount: 24, control: 32, controlBytes: 40, flags: 48, iovec: 56, cmsghdr: 72 } as const;
const CMSGHDR_BYTES = 16;
const [SOL_SOCKET, SCM_RIGHTS] = [1, 1];
const [MSG_CTRUNC, MSG_DONTWAIT, MSG_NOSIGNAL, MSG_CMSG_CLOEXEC] = [0x8, 0x40, 0x4000, 0x4000_0000];
const POLLRDHUP = 0x2000;

export interface Received {
  readonly type: number;
  readonly wantsReply: boolean;
  readonly payload: Buffer;
  /** The channel closes those that are still in this list when it reads on. To keep one, take it out. */
  readonly descriptors: number[];
}

export class Channel {
  private readonly envelope = new Block(At.cmsghdr + CMSGHDR_BYTES + 4 * MAX_DESCRIPTORS);
  private readonly input = new Block(HEADER_BYTES + MAX_PAYLOAD_BYTES);
  private readonly descriptors: number[] = [];
  private inputBytes = 0;
  private watch: DescriptorWatch | undefined;

  constructor(private readonly socket: number) {}

  /** Replaces what was watched for before. */
  watchFor(event: 'readable' | 'disconnect', listener: () => void): void {
    this.watch?.close();
    this.watch = watchDescriptor(this.socket, event, listener);
  }

  hasHungUp(): boolean {
    return poll(new Int32Array([this.socket, POLLRDHUP]), 1, 0) > 0;
  }

  /** The next message, if all of it has come. It is valid until the next call. */
  receive(): Received | 'ended' | undefined {
    const { bytes } = this.input;
    if (this.inputBytes === 0) this.closeDescriptors();
    // Never more than one message is read, since the descriptors of the next would come with it.
    for (let missing = this.missingBytes(); missing > 0; missing = this.missingBytes()) {
      const count = this.readSome(missing);
      if (count === undefined) return undefined;
      if (count === 0) return 'ended';
      this.inputBytes += count;
    }
    const payload = bytes.subarray(HEADER_BYTES, this.inputBytes);
    this.inputBytes = 0;
    const wantsReply = (bytes.readUInt32LE(4) & Flag.wantsReply) !== 0;
    return { type: bytes.readUInt32LE(0), wantsReply, payload, descriptors: this.descriptors };
  }

  reply(type: number, payload: Uint8Array, descriptor?: number): void {
    const output = new Block(HEADER_BYTES + payload.length);
    output.bytes.writeUInt32LE(type, 0);
    output.bytes.writeUInt32LE(Flag.version | Flag.reply, 4);
    output.bytes.writeUInt32LE(payload.length, 8);
    output.bytes.set(payload, HEADER_BYTES);
    const envelope = this.address(output.address, output.bytes.length, descriptor === undefined ? 0 : 1);
    [CMSGHDR_BYTES + 4, 0, SOL_SOCKET, SCM_RIGHTS, descriptor ?? 0].forEach((word, index) =>
      envelope.writeInt32LE(word, At.cmsghdr + 4 * index),
    );
    const sentBytes = sendmsg(this.socket, envelope, MSG_DONTWAIT | MSG_NOSIGNAL);
    if (sentBytes === output.bytes.length || this.hasHungUp()) return;
    throw new ProtocolViolation('it does not read its replies');
  }

  close(): void {
    this.watch?.close();
    this.closeDescriptors();
    closeSync(this.socket);
  }

  private missingBytes(): number {
    const { bytes } = this.input;
    if (this.inputBytes < HEADER_BYTES) return HEADER_BYTES - this.inputBytes;
    if ((bytes.readUInt32LE(4) & Flag.versionMask) !== Flag.version)
      throw new ProtocolViolation('it does not speak version 1 of vhost-user');
    const payloadBytes = bytes.readUInt32LE(8);
    if (payloadBytes > MAX_PAYLOAD_BYTES)
      throw new ProtocolViolation(`it announced a message of ${payloadBytes} bytes`);
    return HEADER_BYTES + payloadBytes - this.inputBytes;
  }

  /** How many bytes came: 0 at the end, and `undefined` if there are none yet. */
  private readSome(maxBytes: number): number | undefined {
    const envelope = this.address(this.input.address + this.inputBytes, maxBytes, MAX_DESCRIPTORS);
    const count = recvmsg(this.socket, envelope, MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (count < 0) {
      const failure = callFailure('recvmsg');
      if (failure.code === 'EAGAIN' || failure.code === 'EINTR') return undefined;
      if (failure.code === 'ECONNRESET') return 0;
      throw failure;
    }
    if (envelope.readUInt32LE(At.controlBytes) > 0 && envelope.readInt32LE(At.cmsghdr + 12) === SCM_RIGHTS) {
      const end = At.cmsghdr + envelope.readUInt32LE(At.cmsghdr);
      for (let at = At.cmsghdr + CMSGHDR_BYTES; at < end; at += 4) this.descriptors.push(envelope.readInt32LE(at));
    }
    if (envelope.readInt32LE(At.flags) & MSG_CTRUNC || this.descriptors.length > MAX_DESCRIPTORS)
      throw new ProtocolViolation('it sent more descriptors than a message may have, or than the process may open');
    return count;
  }

  /** Points the envelope at the bytes to move, with room for this many descriptors. */
  private address(dataAddress: number, dataBytes: number, descriptorCount: number): Buffer {
    const { bytes, address } = this.envelope;
    bytes.fill(0);
    bytes.writeUIntLE(address + At.iovec, At.vector, 6);
    bytes.writeUInt32LE(1, At.vectorCount);
    bytes.writeUIntLE(address + At.cmsghdr, At.control, 6);
    bytes.writeUInt32LE(descriptorCount && CMSGHDR_BYTES + 4 * descriptorCount, At.controlBytes);
    bytes.writeUIntLE(dataAddress, At.iovec, 6);
    bytes.writeUInt32LE(dataBytes, At.iovec + 8);
    return bytes;
  }

  private closeDescriptors(): void {
    for (const descriptor of this.descriptors.splice(0)) closeSync(descriptor);
  }
}
