import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { WriteOrder } from '#block-device';
import type { DeviceView } from '#client/api';
import { PAGE_SIZE, ZswapError, type Device } from '#zswap';

/** A client that has just hung up may take a moment to be noticed. */
const PATIENCE_MS = 300;
const POLL_MS = 10;

export type Transport = keyof DeviceView['clients'];

export interface Client {
  readonly transport: Transport;
  readonly disconnect: () => void;
  readonly onGrowth?: () => void;
}

/** The connections that have each device open, over any transport. */
@Injectable()
export class DeviceClients {
  private readonly clients = new WeakMap<Device, Set<Client>>();
  private readonly orders = new WeakMap<Device, WriteOrder>();
  private readonly barred = new Set<Device>();

  countOf(device: Device): number {
    return this.clients.get(device)?.size ?? 0;
  }

  countsOf(device: Device): Record<Transport, number> {
    const counts = { nbd: 0, vhostUser: 0 };
    for (const { transport } of this.clients.get(device) ?? []) counts[transport]++;
    return counts;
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
  add(device: Device, client: Client): () => void {
    this.checkNotBarred(device);
    const clients = this.clients.get(device) ?? new Set();
    this.clients.set(device, clients.add(client));
    return () => clients.delete(client);
  }

  tellOfGrowth(device: Device): void {
    for (const { onGrowth } of this.clients.get(device) ?? []) onGrowth?.();
  }

  /** Runs a task that drops the device's pages. Clients are kept away, since they would read zeros afterwards. */
  async without(device: Device, force: boolean, task: () => Promise<void>): Promise<void> {
    for (let waitedMs = 0; !force && this.countOf(device) > 0 && waitedMs < PATIENCE_MS; waitedMs += POLL_MS)
      await sleep(POLL_MS);
    this.checkNotBarred(device);
    if (!force && this.countOf(device) > 0) {
      const advice = 'disconnect them first, or use force to drop them';
      throw new ZswapError('in_use', `Clients have device ${device.name} open (${this.countOf(device)}); ${advice}`);
    }
    this.barred.add(device);
    try {
      for (const { disconnect } of [...(this.clients.get(device) ?? [])]) disconnect();
      await task();
    } finally {
      this.barred.delete(device);
    }
  }

  private checkNotBarred(device: Device): void {
    if (this.barred.has(device)) throw new ZswapError('in_use', `Device ${device.name} is being reset or removed`);
  }
}
