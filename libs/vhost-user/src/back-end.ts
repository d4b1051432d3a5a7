import type { Session } from '#block-device';
import { andThen, type Eventually } from '#system';
import { Agreement } from './agreement.js';
import { BackChannel } from './back-channel.js';
import { Commands } from './commands.js';
import type { DiskSettings, ServerContext, VhostUserLog } from './context.js';
import { diskConfig } from './disk-config.js';
import { Doorbell } from './doorbell.js';
import { GuestMemory } from './guest-memory.js';
import { createInflightFile, inflightBytes, InflightRegion } from './inflight.js';
import { LIMITS } from './limits.js';
import { uint64Bytes, type Payload } from './payload.js';
import { allOf, Feature, Message, ProtocolFeature, ProtocolViolation } from './protocol.js';
import { Queue, type Guest } from './queue.js';
import { Rotation } from './rotation.js';
import type { VhostUserStats } from './stats.js';
import { WaitingRoom } from './waiting-room.js';

/** In the message that sets a doorbell, above the queue's index. */
const NO_DESCRIPTOR = 0x100;

export interface Reply {
  readonly payload: Uint8Array;
  /** The caller closes it. */
  readonly descriptor?: number;
}

/** How a back end ends its connection. */
export interface Line {
  drop(reason: string): void;
  crash(error: unknown): void;
}

/** One front end's disk: does what its messages say. */
export class BackEnd implements Guest {
  features = 0n;
  readonly agreement = new Agreement();
  inflight: InflightRegion | undefined;
  readonly memory: GuestMemory;
  readonly commands: Commands;
  readonly room: WaitingRoom;
  readonly rotation: Rotation;
  readonly stats: VhostUserStats;
  readonly log: VhostUserLog;
  private readonly queues = new Map<number, Queue>();
  private readonly backChannel: BackChannel;
  private isClosed = false;

  constructor(
    private readonly session: Session,
    private readonly server: ServerContext,
    private readonly disk: DiskSettings,
    private readonly line: Line,
  ) {
    this.stats = server.stats;
    this.log = disk.log;
    this.backChannel = new BackChannel(session.device);
    this.memory = new GuestMemory(disk.allowUnsafeMemory, () => this.queues.forEach((queue) => queue.forgetRing()));
    this.commands = new Commands(session, server, disk, (reason) => line.drop(reason));
    this.room = new WaitingRoom(server.stats);
    this.rotation = new Rotation(server.scheduler, server.pollMs, this.room, (error) => line.crash(error));
  }

  /** Gives the reply, if the message has one of its own. No other message may be handled before it has resolved. */
  handle(type: number, payload: Payload, descriptors: number[]): Eventually<Reply | undefined> {
    this.agreement.noteMessage(type);
    // QEMU passes over news that comes while its disk is stopped, so it is told again when it stirs.
    if (type !== Message.getConfig) this.announceSize();
    switch (type) {
      case Message.getFeatures:
        return { payload: uint64Bytes(allOf(Feature)) };
      case Message.getProtocolFeatures:
        return { payload: uint64Bytes(this.agreement.offer) };
      case Message.getQueueCount:
        return { payload: uint64Bytes(this.disk.maxQueues) };
      case Message.getMaxRegions:
        return { payload: uint64Bytes(LIMITS.regions) };
      case Message.getConfig:
        return this.getConfig(payload);
      case Message.setFeatures:
        return this.setFeatures(offered(payload.bits(), Feature));
      case Message.setProtocolFeatures:
        return void this.agreement.settle(offered(payload.bits(), ProtocolFeature));
      case Message.setOwner:
        return undefined;
      case Message.resetOwner:
        return this.whileStopped([...this.queues.values()], () => this.queues.forEach((one) => one.setKick(undefined)));
      case Message.setBackChannel:
        onlyOne(descriptors);
        return void this.backChannel.attach(descriptors.pop());
      case Message.setMemoryTable:
        return void this.setMemoryTable(payload, descriptors);
      case Message.addRegion:
        payload.take(8);
        return void this.memory.add(payload.region(), onlyOne(descriptors));
      case Message.removeRegion:
        payload.take(8);
        return void this.memory.remove(payload.region());
      case Message.getInflight:
        return getInflight(payload);
      case Message.setInflight:
        return this.setInflight(payload, onlyOne(descriptors));
      case Message.setRingKick:
      case Message.setRingCall:
      case Message.setRingError:
        return void this.setDoorbell(type, payload.uint32(), descriptors);
      case Message.setRingSize:
      case Message.setRingAddresses:
      case Message.setRingBase:
      case Message.enableRing:
        return this.changeRing(type, this.queueAt(payload.uint32()), payload);
      case Message.getRingBase:
        return this.stopRing(payload.uint32());
      default:
        throw new ProtocolViolation(`it sent message ${type}, which belongs to no feature that was offered`);
    }
  }

  /** Does nothing if the front end knows the disk's size, or has yet to set a queue up. */
  announceSize(): void {
    if (this.agreement.readsConfig && this.queues.size > 0) this.backChannel.tellSoon();
  }

  dropSoon(reason: string): void {
    this.server.scheduler.defer(() => this.line.drop(reason));
  }

  /** Guest memory is never touched after this. */
  close(): void {
    this.isClosed = true;
    for (const queue of this.queues.values()) queue.close();
    this.memory.clear();
    this.inflight?.close();
    this.backChannel.attach(undefined);
  }

  private setFeatures(features: bigint): Eventually<undefined> {
    if (features === this.features) return undefined;
    return this.whileStopped([...this.queues.values()], () => {
      this.features = features;
      this.commands.flushesEachChange = !(features & Feature.flush);
    });
  }

  private getConfig(payload: Payload): Reply {
    const head = payload.take(12);
    const [offset, size] = [head.readUInt32LE(0), head.readUInt32LE(4)];
    const { sizeBytes } = this.session.device;
    const config = diskConfig(sizeBytes, this.disk.maxQueues);
    // An empty reply is this message's way to fail.
    if (offset + size > config.length) return { payload: new Uint8Array(0) };
    if (offset === 0) this.backChannel.toldBytes = sizeBytes;
    return { payload: Buffer.concat([head, config.subarray(offset, offset + size)]) };
  }

  private setMemoryTable(payload: Payload, descriptors: readonly number[]): void {
    const count = payload.take(8).readUInt32LE();
    if (count !== descriptors.length)
      throw new ProtocolViolation(`it sent ${count} regions of memory with ${descriptors.length} descriptors`);
    this.memory.replace(
      descriptors.map(() => payload.region()),
      descriptors,
    );
  }

  private setInflight(payload: Payload, descriptor: number): Eventually<undefined> {
    const [sizeBytes, offset] = [payload.uint64(), payload.uint64()];
    const shape = { queueCount: payload.uint16(), ringSize: payload.uint16() };
    if (sizeBytes < inflightBytes(shape)) throw new ProtocolViolation('its inflight region is too small');
    return this.whileStopped([...this.queues.values()], () => {
      const region = new InflightRegion(descriptor, offset, shape, this.disk.allowUnsafeMemory);
      this.inflight?.close();
      this.inflight = region;
    });
  }

  private setDoorbell(type: number, word: number, descriptors: number[]): void {
    const queue = this.queueAt(word & 0xff);
    const isAttached = !(word & NO_DESCRIPTOR);
    if (isAttached) onlyOne(descriptors);
    const bell = isAttached ? new Doorbell(descriptors.pop() as number) : undefined;
    if (type === Message.setRingCall) return queue.setCall(bell);
    if (type === Message.setRingError) return queue.setError(bell);
    if (!bell) throw new ProtocolViolation('it sends no kicks, and wants its ring polled without end');
    queue.setKick(bell);
    queue.startIfReady();
  }

  private changeRing(type: number, queue: Queue, payload: Payload): Eventually<undefined> {
    const value = payload.uint32();
    if (type === Message.setRingSize && (value === 0 || value > LIMITS.ringSize || value & (value - 1)))
      throw new ProtocolViolation(`a ring's size is ${value}, and not a power of two up to ${LIMITS.ringSize}`);
    return this.whileStopped([queue], () => {
      if (type === Message.setRingSize) queue.size = value;
      else if (type === Message.setRingBase) queue.base = value & 0xffff;
      else if (type === Message.enableRing) queue.isEnabled = value !== 0;
      else queue.addresses = { descriptors: payload.uint64(), used: payload.uint64(), available: payload.uint64() };
    });
  }

  /** The ring starts again when it gets its next descriptor for kicks. */
  private stopRing(index: number): Eventually<Reply> {
    const queue = this.queueAt(index);
    return andThen(
      this.whileStopped([queue], () => queue.setKick(undefined)),
      () => ({ payload: new Uint8Array(new Uint32Array([index, queue.base]).buffer) }),
    );
  }

  private whileStopped(queues: readonly Queue[], change: () => void): Eventually<undefined> {
    const stops = queues.flatMap((queue) => queue.stop() ?? []);
    return andThen(stops.length > 0 ? Promise.all(stops) : undefined, () => {
      if (this.isClosed) return undefined;
      change();
      for (const queue of queues) queue.startIfReady();
      return undefined;
    });
  }

  private queueAt(index: number): Queue {
    const { maxQueues } = this.disk;
    if (index >= maxQueues) throw new ProtocolViolation(`it named queue ${index}, and there are ${maxQueues}`);
    const queue = this.queues.get(index) ?? new Queue(index, this);
    this.queues.set(index, queue);
    return queue;
  }
}

function offered(features: bigint, known: Record<string, bigint>): bigint {
  const others = features & ~allOf(known);
  if (others) throw new ProtocolViolation(`it chose features that were not offered: 0x${others.toString(16)}`);
  return features;
}

function onlyOne(descriptors: readonly number[]): number {
  if (descriptors.length === 1) return descriptors[0];
  throw new ProtocolViolation(`a message that takes one descriptor came with ${descriptors.length}`);
}

function getInflight(payload: Payload): Reply {
  payload.take(16);
  const shape = { queueCount: payload.uint16(), ringSize: payload.uint16() };
  const sizeBytes = inflightBytes(shape);
  const reply = Buffer.alloc(24);
  reply.writeUInt32LE(sizeBytes, 0);
  reply.writeUInt16LE(shape.queueCount, 16);
  reply.writeUInt16LE(shape.ringSize, 18);
  return { payload: reply, descriptor: createInflightFile(sizeBytes) };
}
