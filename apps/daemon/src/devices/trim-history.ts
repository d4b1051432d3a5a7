import { PAGE_SIZE, type Device } from '#zswap';

/** Linux trims swap in runs of 1 or 2 MiB. Shorter ones are pages of zeros that a hypervisor has noticed. */
const RUN_BYTES = 2 ** 20;

const histories = new WeakMap<Device, TrimHistory>();

/**
 * What a device's block clients have written and trimmed since `mkswap` or `swapon --discard`, or since the daemon's
 * start. The one trim at swapon proves nothing, since a guest that takes its disk for a rotating one sends no other.
 */
export class TrimHistory {
  writtenBytes = 0;
  hasTrimmed = false;
  /** Rises whenever the history starts anew. */
  generation = 0;

  static of(device: Device): TrimHistory {
    const history = histories.get(device) ?? new TrimHistory();
    histories.set(device, history);
    return history;
  }

  noteWrite(offset: number, length: number): void {
    // While a swap area is in use, nothing writes to its header.
    if (offset < PAGE_SIZE) this.restart();
    else this.writtenBytes += length;
  }

  noteTrim(offset: number, length: number): void {
    if (length < RUN_BYTES) return;
    // The run that holds the header is never free, so only swapon trims there. The rest of its trim may come in parts.
    if (offset < RUN_BYTES) this.restart();
    else this.hasTrimmed ||= this.writtenBytes > 0;
  }

  private restart(): void {
    this.writtenBytes = 0;
    this.hasTrimmed = false;
    this.generation++;
  }
}
