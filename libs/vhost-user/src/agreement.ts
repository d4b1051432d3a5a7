// QEMU 7.2 overlooks a hang-up that comes while its disk is stopped: while the guest is paused, or boots. It connects
// again, but takes us for the process that it knew. It then agrees on nothing, and just starts the disk when it is due.
// That start has all that we need, provided that it sends its memory as one table and not as changes to the last one.
import { allOf, Message, ProtocolFeature } from './protocol.js';

/** The protocol features of one connection. */
export class Agreement {
  acknowledges = false;
  readsConfig = false;
  private firstMessage: number | undefined;

  /** Only QEMU begins by asking for the features. It is offered no changes of single regions; libblkio needs them. */
  get offer(): bigint {
    const all = allOf(ProtocolFeature);
    return this.firstMessage === Message.getFeatures ? all & ~ProtocolFeature.regions : all;
  }

  get hasBegun(): boolean {
    return this.firstMessage !== undefined;
  }

  noteMessage(type: number): void {
    if (this.hasBegun) return;
    this.firstMessage = type;
    // A front end that begins in the middle has agreed to acknowledgements with an earlier process.
    this.acknowledges = type !== Message.getFeatures && type !== Message.setOwner;
  }

  settle(features: bigint): void {
    this.acknowledges = (features & ProtocolFeature.acknowledge) !== 0n;
    this.readsConfig = (features & ProtocolFeature.config) !== 0n;
  }
}
