import type { Cgroup } from '../cgroups/cgroup.js';
import type { DeviceUsage } from '../pages/device-usage.js';
import type { BackingHealth } from './backing-health.js';
import type { BackingLink } from './backing-link.js';
import type { Slots } from './slots.js';
import type { WritebackBudget } from './writeback-budget.js';

/** One device, as the policy and the saved state see it. */
export interface DeviceParts {
  readonly name: string;
  readonly slots: Slots;
  readonly usage: DeviceUsage;
  readonly budget: WritebackBudget;
  readonly health: BackingHealth;
  /** There is none without a backing store, and none while the device is unavailable. */
  link?: BackingLink;
  /** Who pays for pages that name no cgroup of their own. */
  home: Cgroup;
  /** Pages that were not used for this long are written back. */
  idleWritebackSeconds: number;
}

/** The devices that are open for work, found by `account.device`. */
export type OpenDevices = Map<DeviceUsage | undefined, DeviceParts>;
