import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { WriteOrder } from '#block-device';
import { PAGE_SIZE, ZswapError, type Device } from '#zswap';

/** A client that has just hung up may take a moment to be noticed. */
const PATIENCE_MS = 300;
const POLL_MS = 10;

/** The NBD connections that have each device open. */
@Injectable()
export class DeviceClients {
  private readonly disconnects = new WeakMap<Device, Set<() => void>>();
  private readonly orders = new WeakMap<Device, WriteOrder>();
  private readonly barred = new Set<Device>();

  countOf(device: Device): number {
    return this.disconnects.get(device)?.size ?? 0;
  }

  orderOf(device: Device): WriteOrder {
    const order = this.orders.get(device) ?? new WriteOrder();
    this.orders.set(device, order);
    return order;
  }

  /**
   * Keeps the older requests of the device's connections from undoing a change that the device has just been given.
   * The change has taken effect if its result is `undefined`. Returns that result.
   */
  shield<T>(device: Device, firstSlot: number, slotCount: number, result: T): T {
    if (this.countOf(device) === 0) return result;
    const outcome = result === undefined || Promise.resolve(result).then((value) => value === undefined);
    this.orderOf(device).record(firstSlot * PAGE_SIZE, slotCount * PAGE_SIZE, outcome);
    return result;
  }

  /** Returns the function that ends the registration. */
  add(device: Device, disconnect: () => void): () => void {
    this.checkNotBarred(device);
    const clients = this.disconnects.get(device) ?? new Set();
    const entry = (): void => disconnect();
    this.disconnects.set(device, clients.add(entry));
    return () => clients.delete(entry);
  }

  /** Runs a task that drops the device's pages. Clients are kept away, since they would read zeros afterwards. */
  async without(device: Device, force: boolean, task: () => Promise<void>): Promise<void> {
    for (let waitedMs = 0; !force && this.countOf(device) > 0 && waitedMs < PATIENCE_MS; waitedMs += POLL_MS)
      await sleep(POLL_MS);
    this.checkNotBarred(device);
    if (!force && this.countOf(device) > 0) {
      const advice = 'disconnect them first, or use force to drop them';
      throw new ZswapError(
        'in_use',
        `NBD clients have device ${device.name} open (${this.countOf(device)}); ${advice}`,
      );
    }
    this.barred.add(device);
    try {
      for (const disconnect of [...(this.disconnects.get(device) ?? [])]) disconnect();
      await task();
    } finally {
      this.barred.delete(device);
    }
  }

  private checkNotBarred(device: Device): void {
    if (this.barred.has(device)) throw new ZswapError('in_use', `Device ${device.name} is being reset or removed`);
  }
}
