import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect } from '@jest/globals';
import type { ExportCatalog, Peer } from '#block-device';
import { SeededRandom, type SocketAddress } from '#system';
import { NbdServer, type NbdServerOptions, type NbdTls } from '../index.js';
import { type ClientOptions, connect } from './client.js';
import { MemoryDevice } from '#block-device/testing/memory-device';
import { OPTION, sized, u16, Wire } from './wire.js';

export const KIB = 1024;
export const MIB = 2 ** 20;
export const GIB = 2 ** 30;

export function noise(length: number, seed = 1): Buffer {
  // An odd period, so that misplaced pages show.
  return Buffer.alloc(length, new SeededRandom(seed).fill(Buffer.alloc(Math.min(length, 65_537) || 1)));
}

export async function until(condition: () => boolean): Promise<void> {
  for (const deadline = Date.now() + 20_000; !condition(); await sleep(2)) {
    if (Date.now() > deadline) throw new Error(`Never came true: ${condition}`);
  }
}

/** Waits until a value has stopped changing, and returns it. */
export async function settled(value: () => number): Promise<number> {
  for (let last = NaN, same = 0; ; await sleep(5)) {
    same = value() === last ? same + 1 : 0;
    last = value();
    if (same === 10) return last;
  }
}

const rigs: Rig[] = [];

// Whatever a test has done, the server must end up holding nothing.
afterEach(async () => {
  for (const rig of rigs.splice(0)) {
    for (const wire of rig.wires) wire.socket.destroy();
    await rig.server.close();
    rmSync(rig.folder, { recursive: true });
    const { connectionsOpen, bytesInFlight, bytesReadAhead } = rig.server.stats;
    expect([connectionsOpen, bytesInFlight, bytesReadAhead, rig.opened.size]).toEqual([0, 0, 0, 0]);
    expect(rig.logged('An NBD connection failed')).toHaveLength(rig.expectedCrashes);
  }
});

/** A real server for one test. It exports `disk` (the default), `tiny` and the unlisted `other`; `locked` refuses clients. */
export class Rig {
  readonly folder = mkdtempSync(join(tmpdir(), 'nbd-'));
  readonly device = new MemoryDevice(16 * GIB);
  readonly other = new MemoryDevice(GIB);
  readonly opened = new Set<{ peer: Peer; disconnect: () => void }>();
  readonly wires: Wire[] = [];
  readonly server: NbdServer;
  address: SocketAddress = { path: join(this.folder, 'nbd.sock') };
  expectedCrashes = 0;
  private readonly lines: { message: string; fields?: object }[] = [];

  readonly catalog: ExportCatalog = {
    list: () => ['disk', 'tiny'],
    open: (name, peer, disconnect) => {
      if (name === 'locked') throw new Error('This export was not shut down cleanly.');
      if (!['', 'disk', 'tiny', 'other'].includes(name)) return undefined;
      const use = { peer, disconnect };
      this.opened.add(use);
      const device = name === 'tiny' ? new MemoryDevice(1000) : name === 'other' ? this.other : this.device;
      return { device, order: device.order, close: () => this.opened.delete(use) };
    },
  };

  constructor(options: NbdServerOptions = {}) {
    this.server = new NbdServer({ ...options, log: (_, message, fields) => this.lines.push({ message, fields }) });
    rigs.push(this);
  }

  static async start(options: NbdServerOptions & { tcp?: boolean; tls?: NbdTls } = {}): Promise<Rig> {
    const rig = new Rig(options);
    const address = options.tcp ? { host: '127.0.0.1', port: 0 } : rig.address;
    rig.address = await rig.server.listen({ address, catalog: rig.catalog, tls: options.tls });
    return rig;
  }

  /** The fields of each line with this message. */
  logged(message: string): unknown[] {
    return this.lines.filter((line) => line.message === message).map((line) => line.fields);
  }

  client(options?: ClientOptions) {
    return connect(this.address, 'disk', options);
  }

  async greeted(clientFlags?: number): Promise<Wire> {
    const wire = await Wire.greeted(this.address, clientFlags);
    this.wires.push(wire);
    return wire;
  }

  /** A raw connection to `disk`, with simple replies. */
  async transmitting(): Promise<Wire> {
    const wire = await this.greeted();
    await wire.option(OPTION.go, sized('disk'), u16(0));
    return wire;
  }
}
