// A front end that sends what QEMU does, around a guest with two regions of RAM.
import { closeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Message } from '../protocol.js';
import { GUEST_BASE, GuestRam, GuestRing } from './guest-ring.js';
import { connectTo, mapFile, munmap, newMemfd, receiveBytes, sendBytes } from './host-calls.js';

const [FLUSH, INDIRECT, EVENT_INDEX, PROTOCOL, VERSION_1] = [9n, 28n, 29n, 30n, 32n].map((bit) => 1n << bit);
const [ACKNOWLEDGE, INFLIGHT] = [1n << 3n, 1n << 12n];

export const u32 = (...values) => Buffer.from(new Uint32Array(values).buffer);
export const u64 = (...values) => Buffer.from(new BigUint64Array(values.map(BigInt)).buffer);
export const frame = (type, payload = Buffer.alloc(0), flags = 9) =>
  Buffer.concat([u32(type, flags, payload.length), payload]);

const DEFAULTS = {
  ramBytes: 8 * 2 ** 20,
  queueCount: 1,
  ringSize: 128,
  firstIndex: 0,
  hasEventIndexes: true,
  hasInflight: true,
  hasFlush: true,
  /** The descriptor of the guest's RAM. Default: a new memfd. */
  ramFile: undefined as number | undefined,
};
export type FrontEndOptions = Partial<typeof DEFAULTS>;

export class FrontEnd {
  readonly options;
  readonly ramFile;
  readonly ram;
  rings: GuestRing[] = [];
  inflight: { descriptor: number; payload: Buffer } | undefined;
  private readonly ramAddress;
  private socket: number | undefined;

  constructor(options: FrontEndOptions = {}) {
    const { ramBytes, ramFile } = (this.options = { ...DEFAULTS, ...options });
    this.ramFile = ramFile ?? newMemfd(ramBytes);
    const { address, bytes } = mapFile(this.ramFile, ramBytes);
    [this.ramAddress, this.ram] = [address, new GuestRam(bytes)];
    this.reboot();
  }

  get ring() {
    return this.rings[0];
  }

  /** The two halves of the RAM, as the messages have them. */
  get regions() {
    const half = this.options.ramBytes / 2;
    return [0, half].map((offset) => u64(GUEST_BASE + offset, half, this.ramAddress + offset, offset));
  }

  /** New rings, and no record of old requests. The queues must be stopped. */
  reboot() {
    this.dropRings();
    const { queueCount, ringSize, hasEventIndexes, firstIndex } = this.options;
    this.rings = Array.from(
      { length: queueCount },
      () => new GuestRing(this.ram, ringSize, hasEventIndexes, firstIndex),
    );
  }

  /** Ends the connection that it had, if any. */
  open(path: string) {
    this.hangUp();
    this.socket = connectTo(path);
    return this;
  }

  async connect(path: string) {
    await this.open(path).negotiate();
    return this.start();
  }

  async negotiate() {
    await this.ask(Message.getFeatures);
    const offered = (await this.ask(Message.getProtocolFeatures)).payload.readBigUInt64LE();
    await this.tell(
      Message.setProtocolFeatures,
      u64(ACKNOWLEDGE | (this.options.hasInflight ? offered & INFLIGHT : 0n)),
    );
    await this.tell(Message.setOwner);
  }

  async start() {
    const { hasEventIndexes, hasFlush, hasInflight, queueCount, ringSize } = this.options;
    const optional = (hasEventIndexes ? EVENT_INDEX : 0n) | (hasFlush ? FLUSH : 0n);
    await this.tell(Message.setFeatures, u64(VERSION_1 | PROTOCOL | INDIRECT | optional));
    if (hasInflight) {
      this.inflight ??= await this.ask(Message.getInflight, u64(0, 0, queueCount + ringSize * 2 ** 16));
      await this.tell(Message.setInflight, this.inflight.payload, [this.inflight.descriptor]);
    }
    await this.sendMemoryTable();
    for (const [index, ring] of this.rings.entries()) {
      const addresses = [ring.table, ring.used, ring.available].map((place) => this.ramAddress + place);
      await this.tell(Message.setRingSize, u32(index, ring.size));
      await this.tell(Message.setRingBase, u32(index, ring.answeredIndex));
      await this.tell(Message.setRingAddresses, u64(index, ...addresses, 0));
      await this.tell(Message.setRingKick, u64(index), [ring.kick]);
      await this.tell(Message.setRingCall, u64(index), [ring.call]);
      await this.tell(Message.setRingError, u64(index), [ring.error]);
      await this.tell(Message.enableRing, u32(index, 1));
    }
    return this;
  }

  sendMemoryTable() {
    return this.tell(Message.setMemoryTable, Buffer.concat([u64(2), ...this.regions]), [this.ramFile, this.ramFile]);
  }

  /** Resolves to the index at which each ring stopped. */
  async stop() {
    const bases = [];
    for (const index of this.rings.keys())
      bases.push((await this.ask(Message.getRingBase, u32(index, 0))).payload.readUInt32LE(4));
    return bases;
  }

  send(bytes: Uint8Array, descriptors: number[] = []) {
    sendBytes(this.socket, bytes, descriptors);
  }

  /** Rejects if the server hangs up instead. */
  async ask(type: number, payload?: Buffer, descriptors: number[] = []) {
    this.send(frame(type, payload), descriptors);
    return this.reply(type);
  }

  async reply(type: number) {
    const { bytes, descriptor } = await this.receive();
    if (bytes.length === 0) throw new Error('The server hung up');
    if (!bytes.subarray(0, 12).equals(u32(type, 5, bytes.length - 12))) throw new Error('A reply has a bad header');
    return { payload: bytes.subarray(12), descriptor };
  }

  async tell(type: number, payload?: Buffer, descriptors: number[] = []) {
    if (!(await this.ask(type, payload, descriptors)).payload.equals(u64(0))) throw new Error(`Message ${type} failed`);
  }

  /** Throws the replies away. */
  async untilDropped() {
    for (let received; (received = await this.receive()).bytes.length > 0;)
      if (received.descriptor !== undefined) closeSync(received.descriptor);
  }

  hangUp() {
    if (this.socket !== undefined) closeSync(this.socket);
    this.socket = undefined;
  }

  close() {
    this.hangUp();
    this.dropRings();
    closeSync(this.ramFile);
    munmap(this.ramAddress, this.options.ramBytes);
  }

  private async receive() {
    for (let tries = 0; this.socket !== undefined; tries++) {
      const received = receiveBytes(this.socket);
      if (received) return received;
      await (tries < 20 ? new Promise(setImmediate) : sleep(2));
    }
    throw new Error('The front end has hung up');
  }

  private dropRings() {
    for (const ring of this.rings.splice(0)) ring.close();
    if (this.inflight) closeSync(this.inflight.descriptor);
    this.inflight = undefined;
  }
}
