import type { BackingOptions } from '#backing';
import { ZswapError } from '../errors.js';

/** What can be changed while a device is in use. `Infinity` lifts a limit. */
export interface DeviceSettings {
  /** Who pays for pages that name no cgroup of their own. It is made if it is missing. Default: `/`. */
  readonly cgroup?: string;
  /** The most pool memory that the device may take. */
  readonly memLimitBytes?: number;
  /** How much may go to the backing store, at 4 KiB a page. Setting it refills it. Flushes of an image are free. */
  readonly writebackBudgetBytes?: number;
  readonly writebackBudgetDaily?: boolean;
  /** Pages that were not used for this long are written back. */
  readonly idleWritebackSeconds?: number;
}

export interface DeviceOptions extends DeviceSettings {
  readonly name: string;
  /** How much the device can hold, rounded up to a page. It costs nothing until it is used. */
  readonly sizeBytes: number;
  /** Where pages go when RAM is full. Without one, such stores are refused. */
  readonly backing?: BackingOptions;
  /** The file in which the pages are saved at `close`, and from which they come back. Without one they are dropped. */
  readonly stateFile?: string;
  /**
   * What a device does when a crash or its backing store has lost its pages. Default: `refuse`, until it is reset.
   * `resetAfterReboot` empties it only if the host has booted since the crash.
   */
  readonly afterCrash?: 'refuse' | 'reset' | 'resetAfterReboot';
  /**
   * What happens if the backing store or the state file cannot be opened. By default `createDevice` throws. With `refuse`
   * the device is made all the same, refuses requests, and keeps trying to open.
   */
  readonly ifUnavailable?: 'throw' | 'refuse';
}

/** A name becomes part of file names, URLs, keys and labels. */
export function checkDeviceName(name: string): void {
  if (typeof name === 'string' && /^[a-z0-9][\w.-]{0,63}$/i.test(name) && !name.includes('..')) return;
  const rule = 'takes up to 64 letters, digits and _ - . and starts with a letter or a digit';
  throw new ZswapError('invalid_argument', `A device's name ${rule}; ${JSON.stringify(name)} does not`);
}
