import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, beforeEach, jest } from '@jest/globals';
import type { BackingStore, StoreContext } from '../store/backing-store.js';
import { createBackingStore, type BackingOptions } from '../create-store.js';
import { ModelDevice } from './model-device.js';

export const DEVICE_BYTES = 2 ** 33;

/** Gives each test of the enclosing block its own folder and instance id, and closes the stores that it made. */
export class StoreBench {
  folder = '';
  instanceId = '';
  warnings: string[] = [];

  private readonly stores: BackingStore[] = [];

  constructor() {
    beforeEach(() => {
      this.folder = mkdtempSync(join(tmpdir(), 'zswapd-backing-'));
      this.instanceId = randomUUID();
      this.warnings = [];
    });
    afterEach(async () => {
      jest.restoreAllMocks();
      await Promise.all(this.stores.splice(0).map((store) => store.close({ discard: false })));
      rmSync(this.folder, { recursive: true, force: true });
    });
  }

  path(name = 'store'): string {
    return join(this.folder, name);
  }

  create(options: BackingOptions, context: Partial<StoreContext> = {}): BackingStore {
    const store = createBackingStore(options, {
      deviceName: 'swap0',
      sizeBytes: DEVICE_BYTES,
      instanceId: this.instanceId,
      warn: (message) => this.warnings.push(message),
      ...context,
    });
    this.stores.push(store);
    return store;
  }

  async open(options: BackingOptions, context?: Partial<StoreContext>): Promise<ModelDevice> {
    const device = new ModelDevice(this.create(options, context));
    await device.store.open(device);
    return device;
  }
}

/** Repeats a check of background work until it passes, and throws its last failure if it never does. */
export async function eventually(check: () => unknown): Promise<void> {
  for (const deadline = Date.now() + 25_000; ; await sleep(25)) {
    try {
      await check();
      return;
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}
