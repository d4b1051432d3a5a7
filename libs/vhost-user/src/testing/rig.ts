import { mkdtempSync, readdirSync, readFileSync, readlinkSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryDevice } from '#block-device/testing/memory-device';
import { SeededRandom } from '#system';
import { VhostUserServer, type DiskOptions } from '../server.js';
import { FrontEnd, type FrontEndOptions } from './front-end.js';

const cleanUps = [];

/** For `afterEach`. */
export function cleanUp() {
  for (const task of cleanUps.splice(0).reverse()) task();
}

export const noise = (seed: number, length: number) => new SeededRandom(seed).fill(Buffer.alloc(length));

export async function until(probe: () => unknown) {
  for (const deadline = Date.now() + 30_000; !probe(); await sleep(2))
    if (Date.now() > deadline) throw new Error(`Gave up waiting for ${probe}`);
}

/** How many descriptors and mappings a process has, of the kinds that front ends bring. */
export function holdings(pid: number | 'self' = 'self') {
  const targetOf = (name) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${name}`);
    } catch {
      return '';
    }
  };
  return {
    descriptors: readdirSync(`/proc/${pid}/fd`).filter((name) => /memfd|eventfd|socket|null/.test(targetOf(name)))
      .length,
    mappings: readFileSync(`/proc/${pid}/maps`, 'latin1').split('/memfd:').length - 1,
  };
}

/** A server in this process. */
export class Rig {
  readonly lines = [];
  readonly server = new VhostUserServer({ log: (_, message, fields) => this.lines.push({ message, ...fields }) });
  readonly folder = mkdtempSync(join(tmpdir(), 'zswapd-vhost-'));
  private diskCount = 0;

  constructor() {
    cleanUps.push(() => rmSync(this.folder, { recursive: true }));
  }

  get reasons() {
    return this.lines.flatMap(({ reason }) => reason ?? []);
  }

  async disk(options: Partial<DiskOptions> = {}, device = new MemoryDevice(2 ** 33)) {
    const name = `disk${this.diskCount++}`;
    const path = join(this.folder, name);
    const open = () => ({ device, order: device.order, close: () => undefined });
    const socket = await this.server.listen({ name, path, open, ...options });
    cleanUps.push(() => socket.close());
    return { device, path, socket };
  }

  /** A new disk, with a running guest. */
  async guest(options: FrontEndOptions = {}) {
    const disk = await this.disk();
    const front = await frontEnd(options).connect(disk.path);
    return { ...disk, front, ring: front.ring };
  }
}

export function frontEnd(options: FrontEndOptions = {}) {
  const front = new FrontEnd(options);
  cleanUps.push(() => front.close());
  return front;
}
