import { setTimeout as sleep } from 'node:timers/promises';
import { Injectable } from '@nestjs/common';
import { ZswapError, type Device } from '#zswap';

/** A client that has just hung up may take a moment to be noticed. */
const PATIENCE_MS = 300;
const POLL_MS = 10;

/** The NBD connections that have each device open. */
@Injectable()
export class DeviceClients {
  private readonly disconnects = new WeakMap<Device, Set<() => void>>();
  private readonly barred = new Set<Device>();

  countOf(device: Device): number {
    return this.disconnects.get(device)?.size ?? 0;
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
