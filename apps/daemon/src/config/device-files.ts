import { statSync } from 'node:fs';
import { resolve } from 'node:path';
import type { DeviceConfig } from './schema.js';

/** The file in which a device keeps its pages, if it has one. */
export function backingPathOf({ name, backing }: DeviceConfig, stateDir: string): string | undefined {
  return backing && backing.type !== 'redis' ? resolve(stateDir, backing.path ?? `${name}.swap`) : undefined;
}

/** The length of the device's image, or 0 if it has none to be seen. */
export function imageBytes(device: DeviceConfig, stateDir: string): number {
  try {
    return device.backing?.type === 'image' ? statSync(resolve(stateDir, device.backing.path)).size : 0;
  } catch {
    return 0;
  }
}
