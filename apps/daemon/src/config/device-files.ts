// An image without a `size` in the config brings its own. That size is noted in the state folder, so that the device
// still exists while its image is missing: devices/NAME.size is { version: 1, path, sizeBytes }.
// A device that is a part of RAM has its size noted too, so that it never shrinks: { version: 2, percent, sizeBytes }.
import { readFileSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { STATE_FILES } from '#client/internal';
import type { DeviceConfig } from './schema.js';

export interface SizeNote {
  readonly version: 1;
  /** The image that had this size. */
  readonly path: string;
  readonly sizeBytes: number;
}

export interface PartNote {
  readonly version: 2;
  /** The part of RAM that the device had this size for. */
  readonly percent: number;
  readonly sizeBytes: number;
}

/** The file in which a device keeps its pages, if it has one. */
export function backingPathOf({ name, backing }: DeviceConfig, stateDir: string): string | undefined {
  return backing && backing.type !== 'redis' ? resolve(stateDir, backing.path ?? `${name}.swap`) : undefined;
}

export function sizeNoteFile(deviceName: string, stateDir: string): string {
  return join(stateDir, STATE_FILES.devices, `${deviceName}.size`);
}

/** The size that the device's image had when it was last seen, or 0. */
export function notedBytes(device: DeviceConfig, stateDir: string): number {
  const note = noteOf(device.name, stateDir);
  return note?.version === 1 && note.path === backingPathOf(device, stateDir) ? note.sizeBytes : 0;
}

export function noteOf(deviceName: string, stateDir: string): SizeNote | PartNote | undefined {
  try {
    const note = JSON.parse(readFileSync(sizeNoteFile(deviceName, stateDir), 'utf8')) as SizeNote | PartNote;
    return Number.isSafeInteger(note.sizeBytes) ? note : undefined;
  } catch {
    return undefined;
  }
}

export function bringsOwnSize(device: DeviceConfig, stateDir: string): boolean {
  if (device.backing?.type !== 'image') return false;
  try {
    // The note comes first, since a look at a disk that hangs would stop the whole daemon.
    return notedBytes(device, stateDir) > 0 || statSync(resolve(stateDir, device.backing.path)).size > 0;
  } catch {
    return false;
  }
}
