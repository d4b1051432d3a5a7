import { closeSync } from 'node:fs';
import { BackMessage } from './protocol.js';
import { send } from './system-calls.js';

const VERSION = 1;
const [MSG_DONTWAIT, MSG_NOSIGNAL] = [0x40, 0x4000];
/** QEMU answers the news with a question, which must not fall between the messages with which it starts a disk. */
const QUIET_MS = 200;

/** Tells a front end that the disk is not of the size that it last read. It then reads the config again. */
export class BackChannel {
  /** Unknown after a reconnect, since QEMU keeps what an earlier process told it. */
  toldBytes: number | undefined;
  private descriptor: number | undefined;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly disk: { readonly sizeBytes: number }) {}

  /** Takes the descriptor over, and closes the one before. */
  attach(descriptor: number | undefined): void {
    clearTimeout(this.timer);
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = descriptor;
  }

  /** Each call puts the news off a little. */
  tellSoon(): void {
    clearTimeout(this.timer);
    if (this.descriptor === undefined || this.toldBytes === this.disk.sizeBytes) return;
    this.timer = setTimeout(() => this.tell(), QUIET_MS);
  }

  /** A failure needs no handling: the front end has left, or has earlier news still to read. */
  private tell(): void {
    if (this.descriptor === undefined || this.toldBytes === this.disk.sizeBytes) return;
    const header = new Uint32Array([BackMessage.configChanged, VERSION, 0]);
    send(this.descriptor, header, header.byteLength, MSG_DONTWAIT | MSG_NOSIGNAL);
  }
}
