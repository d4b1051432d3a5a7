import type { BlockDevice, ExportCatalog, OpenExport, Peer } from '#block-device';
import { messageOf, PAGE_SIZE } from '#system';
import {
  OptionRefusal,
  optionReply,
  uint16,
  uint32,
  uint64,
  type OptionHandler,
  type OptionPayload,
} from './option-frames.js';
import {
  ALLOCATION_CONTEXT,
  ALLOCATION_CONTEXT_ID,
  ExportFlag,
  HandshakeFlag,
  Info,
  Magic,
  MAX_PAYLOAD_BYTES,
  Option,
  OptionReply,
  ProtocolViolation,
} from './protocol.js';

const HANDSHAKE_FLAGS = HandshakeFlag.fixedNewstyle | HandshakeFlag.noZeroes;
const EXPORT_FLAGS = Object.values(ExportFlag).reduce((all: number, flag) => all | flag, 0);
const LEGACY_PADDING_BYTES = 124;
/** A character takes at most four bytes, so this keeps a message within the protocol's 4096. */
const MAX_MESSAGE_CHARACTERS = 1000;

export const GREETING = Buffer.concat([uint64(Magic.greeting), uint64(Magic.option), uint16(HANDSHAKE_FLAGS)]);

/** What the handshake settled. */
export interface Agreement {
  readonly exportName: string;
  readonly opened: OpenExport;
  readonly structuredReplies: boolean;
  readonly allocationContext: boolean;
}

/** The connection that a handshake runs on. */
export interface HandshakeHost {
  send(frames: Uint8Array): void;
  /** Upgrades once all has been sent, and then calls `secured`. */
  startTls(): void;
  beginTransmission(agreement: Agreement): void;
  /** Closes once all has been sent. */
  finish(reason?: string): void;
  drop(reason: string): void;
}

/** Answers the options of the fixed newstyle handshake. */
export class Handshake implements OptionHandler {
  private peer: Peer = {};
  private noZeroes = false;
  private structuredReplies = false;
  /** The export for which the client has selected the allocation context. */
  private allocationExport: string | undefined;

  constructor(
    private readonly host: HandshakeHost,
    private readonly catalog: ExportCatalog,
    private tls: 'off' | 'required' | 'active',
  ) {}

  /** The protocol says to forget what was agreed before TLS. Nothing was, since those options were all refused. */
  secured(peer: Peer): void {
    this.peer = peer;
    this.tls = 'active';
  }

  onClientFlags(flags: number): void {
    if (flags & ~HANDSHAKE_FLAGS) throw new ProtocolViolation('it set unknown handshake flags');
    this.noZeroes = (flags & HandshakeFlag.noZeroes) !== 0;
  }

  onOption(option: number, payload: OptionPayload): void {
    try {
      this.answer(option, payload);
    } catch (error) {
      if (!(error instanceof OptionRefusal)) throw error;
      if (option === Option.exportName) this.host.finish(error.message);
      else this.reply(option, error.replyType, Buffer.from(error.message.slice(0, MAX_MESSAGE_CHARACTERS)));
    }
  }

  onExcess(option: number, reason: string): void {
    // EXPORT_NAME has no way to report an error.
    if (option !== Option.exportName) this.reply(option, OptionReply.tooBig, Buffer.from(reason));
    this.host.finish(reason);
  }

  private answer(option: number, payload: OptionPayload): void {
    if (this.tls === 'required' && option !== Option.startTls && option !== Option.abort) {
      throw new OptionRefusal(OptionReply.tlsRequired, 'This server requires TLS.');
    }
    switch (option) {
      case Option.exportName:
        return this.exportName(payload.bareString());
      case Option.abort:
        this.reply(option, OptionReply.ack);
        return this.host.finish();
      case Option.list:
        return this.list(payload);
      case Option.startTls:
        return this.startTls(payload);
      case Option.info:
      case Option.go:
        return this.describe(option, payload);
      case Option.structuredReply:
        payload.expectEnd();
        this.structuredReplies = true;
        return this.reply(option, OptionReply.ack);
      case Option.listMetaContext:
      case Option.setMetaContext:
        return this.metaContext(option, payload);
      default:
        throw new OptionRefusal(OptionReply.unsupported, `Option ${option} is not supported.`);
    }
  }

  private exportName(name: string): void {
    const device = this.enter(name);
    this.host.send(Buffer.concat([this.sizeAndFlags(device), Buffer.alloc(this.noZeroes ? 0 : LEGACY_PADDING_BYTES)]));
  }

  private list(payload: OptionPayload): void {
    payload.expectEnd();
    for (const name of this.catalog.list(this.peer)) {
      this.reply(Option.list, OptionReply.server, uint32(Buffer.byteLength(name)), Buffer.from(name));
    }
    this.reply(Option.list, OptionReply.ack);
  }

  private startTls(payload: OptionPayload): void {
    if (this.tls === 'off') throw new OptionRefusal(OptionReply.policy, 'TLS is not set up on this address.');
    if (this.tls === 'active') throw new OptionRefusal(OptionReply.invalid, 'TLS is already in use.');
    payload.expectEnd();
    this.reply(Option.startTls, OptionReply.ack);
    this.host.startTls();
  }

  private describe(option: number, payload: OptionPayload): void {
    const name = payload.string();
    const wanted = Array.from({ length: payload.uint16() }, () => payload.uint16());
    payload.expectEnd();

    const sizeAndFlags = option === Option.go ? this.sizeAndFlags(this.enter(name)) : this.inspect(name);
    this.reply(option, OptionReply.info, uint16(Info.export), sizeAndFlags);
    if (wanted.includes(Info.blockSize)) {
      this.reply(option, OptionReply.info, uint16(Info.blockSize), ...[1, PAGE_SIZE, MAX_PAYLOAD_BYTES].map(uint32));
    }
    this.reply(option, OptionReply.ack);
  }

  private metaContext(option: number, payload: OptionPayload): void {
    const selecting = option === Option.setMetaContext;
    if (selecting) this.allocationExport = undefined;
    if (selecting && !this.structuredReplies) {
      throw new OptionRefusal(OptionReply.invalid, 'Structured replies must be negotiated first.');
    }
    const name = payload.string();
    const queries: string[] = [];
    for (let count = payload.uint32(); count > 0; count--) queries.push(payload.string());
    payload.expectEnd();

    const listsAll = !selecting && (queries.length === 0 || queries.includes('base:'));
    if (listsAll || queries.includes(ALLOCATION_CONTEXT)) {
      if (selecting) this.allocationExport = name;
      const id = selecting ? ALLOCATION_CONTEXT_ID : 0;
      this.reply(option, OptionReply.metaContext, uint32(id), Buffer.from(ALLOCATION_CONTEXT));
    }
    this.reply(option, OptionReply.ack);
  }

  private enter(exportName: string): BlockDevice {
    const opened = this.open(exportName, () => this.host.drop('its export went away'));
    const allocationContext = this.allocationExport === exportName;
    this.host.beginTransmission({ exportName, opened, structuredReplies: this.structuredReplies, allocationContext });
    return opened.device;
  }

  private inspect(name: string): Buffer {
    const opened = this.open(name, () => undefined);
    try {
      return this.sizeAndFlags(opened.device);
    } finally {
      opened.close();
    }
  }

  private open(name: string, disconnect: () => void): OpenExport {
    let opened: OpenExport | undefined;
    try {
      opened = this.catalog.open(name, this.peer, disconnect);
    } catch (error) {
      throw new OptionRefusal(OptionReply.policy, messageOf(error));
    }
    if (!opened) throw new OptionRefusal(OptionReply.unknown, `There is no export named ${JSON.stringify(name)}.`);
    return opened;
  }

  private sizeAndFlags(device: BlockDevice): Buffer {
    const flags = this.structuredReplies ? EXPORT_FLAGS : EXPORT_FLAGS & ~ExportFlag.dontFragment;
    return Buffer.concat([uint64(BigInt(device.sizeBytes)), uint16(flags)]);
  }

  private reply(option: number, type: number, ...fields: Buffer[]): void {
    this.host.send(optionReply(option, type, ...fields));
  }
}
