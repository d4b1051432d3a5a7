import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, expect } from '@jest/globals';
import { createBackingStore } from '#backing';
import { zsmalloc } from '#drivers';
import { systemClock, systemFiles, type SpareMemory } from '#system';
import { PAGE_SIZE, Zswap, type Device, type DeviceOptions, type ZswapOptions } from '#zswap';
import { WorkerLanes } from '#zswap/codecs/worker-lanes';

export const KIB = 1024;
export const MIB = 1024 * KIB;

/** Real caches on real files and threads, with a clock that the test moves. All is cleared away after each test. */
export class Bench {
  logs: string[] = [];
  /** How long background work has asked to sleep. */
  sleptMs = 0;

  /** How far the wall clock is off. */
  wallJumpMs = 0;
  /** What each device's store was told. */
  contexts = new Map();
  files = { ...systemFiles };
  bootId = 'first boot';
  /** What the host and the cgroups have left. By default nothing is known. */
  spareMemory: (() => SpareMemory[]) | undefined;

  private hangs = new Map<string, { calls: string[]; ended: Promise<void>; resume: () => void }>();
  private caches: Zswap[] = [];
  private folder: string | undefined;
  private tmpfsFolder: string | undefined;
  private skippedMs = 0;

  constructor() {
    afterEach(async () => {
      for (const { resume } of this.hangs.values()) resume();
      await Promise.allSettled(this.caches.map((cache) => cache.close()));
      for (const folder of [this.folder, this.tmpfsFolder]) if (folder) rmSync(folder, { recursive: true });
      [this.tmpfsFolder, this.bootId] = [undefined, 'first boot'];
      [this.caches, this.folder, this.logs, this.sleptMs] = [[], undefined, [], 0];
      [this.wallJumpMs, this.files, this.spareMemory] = [0, { ...systemFiles }, undefined];
    });
  }

  path(name: string): string {
    return resolve((this.folder ??= mkdtempSync(join(tmpdir(), 'zswapd-library-'))), name);
  }

  /** A scratch folder for shared memory. */
  get tmpfs(): string {
    return (this.tmpfsFolder ??= mkdtempSync('/dev/shm/library-'));
  }

  swapfile(name = 'swap') {
    return { type: 'swapfile', path: this.path(name) } as const;
  }

  image() {
    return { type: 'image', path: this.path('image') } as const;
  }

  cache(options: Partial<ZswapOptions> = {}): Zswap {
    const clock = {
      ...systemClock,
      nowMs: () => performance.now() + this.skippedMs,
      wallMs: () => Date.now() + this.skippedMs + this.wallJumpMs,
      sleep: async (durationMs: number) => void (this.sleptMs += durationMs),
    };
    // A relative path starts at the scratch folder.
    const createStore: typeof createBackingStore = (backing, context) => {
      const placed = 'path' in backing ? { ...backing, path: this.path(backing.path) } : backing;
      this.contexts.set(context.deviceName, context);
      return this.hangable(createBackingStore(placed, context), context.deviceName);
    };
    const spareMemory = () => this.spareMemory?.() ?? [];
    const { files, bootId } = this;
    const environment = { clock, files, lanes: new WorkerLanes(), createStore, bootId, spareMemory };
    const log = (level: string, message: string) => void this.logs.push(`${level}: ${message}`);
    const cache = new Zswap({ driver: zsmalloc, maxBytes: 256 * MIB, log, environment, ...options });
    this.caches.push(cache);
    return cache;
  }

  /** A cache with one device. */
  async open(options: Partial<ZswapOptions> = {}, deviceOptions: Partial<DeviceOptions> = {}) {
    const cache = this.cache(options);
    return { cache, device: await addDevice(cache, deviceOptions) };
  }

  skip(seconds: number): void {
    this.skippedMs += seconds * 1000;
  }

  /** From now on these calls of the device's store do not begin. Returns the function that lets them. */
  hang(deviceName: string, ...calls: string[]): () => void {
    let end;
    const resume = () => (this.hangs.delete(deviceName), end());
    this.hangs.set(deviceName, { calls, ended: new Promise((resolve) => (end = resolve)), resume });
    return resume;
  }

  /** Waits for the work with the clock running a hundred times as fast. */
  async hurry<T>(work: Promise<T>): Promise<T> {
    const timer = setInterval(() => this.skip(1), 10);
    return work.finally(() => clearInterval(timer));
  }

  /** Lets this much time pass, and then the work that runs by itself. */
  async tick(cache: Zswap, seconds = 1): Promise<void> {
    await cache.core.maintenance.settled();
    this.skip(seconds);
    cache.tick();
    await cache.core.maintenance.settled();
  }

  private hangable(store, deviceName: string) {
    for (const call of ['open', 'write', 'read', 'erase', 'extend', 'sync', 'probe', 'seal', 'close']) {
      const real = store[call]?.bind(store);
      if (!real) continue;
      store[call] = (...values) => {
        const hang = this.hangs.get(deviceName);
        return hang?.calls.includes(call) ? hang.ended.then(() => real(...values)) : real(...values);
      };
    }
    return store;
  }
}

export async function until(condition: () => unknown): Promise<void> {
  for (const deadline = performance.now() + 20_000; !condition(); await sleep(5)) {
    if (performance.now() > deadline) throw new Error(`Never came true: ${condition}`);
  }
}

export function addDevice(cache: Zswap, options: Partial<DeviceOptions> = {}): Promise<Device> {
  return cache.createDevice({ name: 'test', sizeBytes: 256 * MIB, ...options });
}

export function pagesOf(pages: Buffer, first: number, count = 1): Buffer {
  return pages.subarray(first * PAGE_SIZE, (first + count) * PAGE_SIZE);
}

/** Stores the pages in small folios, none of which may be refused. */
export async function fill(device: Device, firstSlot: number, pages: Buffer, cgroup?: string): Promise<void> {
  for (let index = 0; index < pages.length / PAGE_SIZE; index += 16) {
    const refusal = await device.store(firstSlot + index, pagesOf(pages, index, 16), cgroup);
    if (refusal) throw new Error(refusal.message);
  }
}

/** Stores one page after another until one is refused. */
export async function fillUp(device: Device, pages: Buffer, cgroup?: string) {
  for (let slot = 0; slot < pages.length / PAGE_SIZE; slot++) {
    const refusal = await device.store(slot, pagesOf(pages, slot), cgroup);
    if (refusal) return { storedPages: slot, ...refusal };
  }
  throw new Error('Nothing was refused');
}

export async function expectPages(device: Device, firstSlot: number, pages: Buffer): Promise<void> {
  const found = Buffer.alloc(pages.length, 0xee);
  await device.read(firstSlot * PAGE_SIZE, found);
  const all = Array.from({ length: pages.length / PAGE_SIZE }, (_, index) => index);
  expect(all.filter((index) => !pagesOf(found, index).equals(pagesOf(pages, index)))).toEqual([]);
}

export function zeros(pageCount: number): Buffer {
  return Buffer.alloc(pageCount * PAGE_SIZE);
}

/** The call must throw, or give a promise that is rejected. */
export async function expectFailure(call: () => unknown, reason: string, text: string | RegExp = ''): Promise<void> {
  await expect((async () => call())()).rejects.toMatchObject({ reason, message: expect.stringMatching(text) });
}

/** zram's flags of each used slot. */
export async function flagsOf(device: Device): Promise<string[]> {
  return (await device.blockState()).slots.map(({ flags }) => flags);
}
