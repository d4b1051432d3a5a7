import { grown } from '#system';
import { checksumOf } from '../codecs/packed-page.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { SnapshotHeader } from './format.js';

/** What the catalog says of a device, under `device/NAME`. */
export interface DeviceNote extends Pick<SnapshotHeader, 'image' | 'backing' | 'budget'> {
  /** Random. The device's marker on disk has it too, which shows that the two belong together. */
  readonly token: string;
  readonly ledger: number;
}

/** Where a ledger's digest starts. It is never 0, so that a wiped table cannot pass for an empty device. */
export function seedOf(token: string): number {
  return checksumOf(Buffer.from(token)) | 1;
}

/** A device that a killed process left in shared memory. Its pages wait in the pool until a device of its name opens. */
export class LeftDevice {
  /** `unrecoverable`: it had pages with a driver that cannot recover. Only a whole device has entries and trims. */
  fate: 'whole' | 'damaged' | 'unrecoverable' = 'whole';
  readonly trims: number[] = [];

  private ids = new Uint32Array(0);
  private count = 0;

  constructor(
    readonly note: DeviceNote,
    readonly usage: DeviceUsage,
  ) {}

  get entries(): Uint32Array {
    return this.ids.subarray(0, this.count);
  }

  add(entry: number): void {
    this.ids = grown(this.ids, this.count + 1);
    this.ids[this.count++] = entry;
  }

  clear(): void {
    this.count = this.trims.length = 0;
  }
}
